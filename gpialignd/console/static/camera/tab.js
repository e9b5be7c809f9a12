// Any camera, live, beside the mechanisms that change what it sees.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { bench } from "../live/bench.js";
import { mirrors } from "../live/mirrors.js";
import { change, state } from "../state.js";
import { button } from "../widgets/buttons.js";
import { frameView, stretchChoice } from "../widgets/frames.js";
import { badge } from "../widgets/icons.js";
import { empty, panel } from "../widgets/panel.js";
import { menu, twice } from "../widgets/picker.js";
import { ago, brief, fixed, viewTitle } from "../wording.js";

const LONGEST_S = 10;
/** Hot pixels alone can saturate this much of a frame. */
const HOT_SHARE = 0.02;
/** What Start would ask for. While a view is on, the daemon's own word is shown instead. */
const wanted = { camera: null, exposure_s: null, poked: false };

export const cameraTab = () => [view(), h("div.stack", bench(), mirrors(true))];

const cameras = () =>
  Object.keys(state.status.devices).filter((name) =>
    ["camera", "wfs"].includes(state.status.devices[name].kind),
  );

/** The shortest that a sequence uses, or else the camera's shortest: the light is not known. */
function firstExposure(camera) {
  const typed = Object.values(state.described.sequences)
    .filter((each) => each.sensor === camera && each.exposure_s)
    .map((each) => each.exposure_s);
  return typed.length ? Math.min(...typed) : state.status.devices[camera].min_exposure_s;
}

function settings() {
  const camera = wanted.camera ?? cameras()[0];
  const exposure_s = wanted.exposure_s ?? firstExposure(camera);
  return state.status.live_view ?? { ...wanted, camera, exposure_s };
}

function ask(changes) {
  const asked = { ...settings(), ...changes };
  change(wanted, asked);
  if (state.status.live_view) actions.liveView(asked).perform();
}

function controls() {
  const { camera, exposure_s, poked } = settings();
  const longest = Math.min(state.status.devices[camera].max_exposure_s, LONGEST_S);
  const expose = (seconds) =>
    seconds > 0 && ask({ exposure_s: Number(Math.min(seconds, longest).toPrecision(3)) });
  const scaler = (label, text, factor) =>
    h("button", { "aria-label": label, onclick: () => expose(factor * exposure_s) }, text);
  const field = { type: "number", min: 0, step: "any", "aria-label": "Exposure in seconds" };
  const poking = { "aria-pressed": poked, title: "Pokes a cross on the DM for every other frame." };
  return h(
    "div.controls",
    menu("Camera", cameras().map(twice), camera, (chosen) =>
      ask({ camera: chosen, exposure_s: firstExposure(chosen) }),
    ),
    scaler("Halve the exposure", "÷2", 0.5),
    h("input", {
      ...field,
      ".value": exposure_s,
      "data-sent": exposure_s,
      onchange: ({ target }) => target.valueAsNumber !== exposure_s && expose(target.valueAsNumber),
    }),
    "s",
    scaler("Double the exposure", "×2", 2),
    h("button", { ...poking, onclick: () => ask({ poked: !poked }) }, "Poked − flat"),
    state.status.live_view
      ? button(actions.stopLiveView(), { text: "Stop" })
      : button(actions.liveView(settings()), { text: "Start", primary: true }),
  );
}

function condition() {
  const { live_view, run } = state.status;
  if (!live_view) return ["plain", "Stopped"];
  return run ? ["caution", "Waiting for the run"] : ["busy", "Live"];
}

function levels({ camera, exposure_s, peak, saturated_share, exposed_at }, isLive) {
  const saturated =
    saturated_share == null
      ? "saturation not configured"
      : `${saturated_share && saturated_share < 1e-4 ? "under 0.01" : fixed(100 * saturated_share, 2)} % saturated`;
  return h(
    "p.about",
    h("b", camera),
    ` · ${brief(exposure_s)} s · peak ${peak == null ? "–" : brief(peak)} · `,
    saturated_share ? badge(saturated_share > HOT_SHARE ? "bad" : "caution", saturated) : saturated,
    !isLive && ` · taken ${ago(exposed_at)}`,
  );
}

function view() {
  const { live } = state;
  const [tone, word] = condition();
  const tools = [badge(tone, word), stretchChoice()];
  const hint = "Choose a camera and press Start. The light and the masks stay as they are.";
  if (!live) return panel("Camera", tools, controls(), empty(hint));
  const pictures = Object.entries(live.views).map(([name, image]) => [viewTitle(name), image]);
  if (live.change) pictures.push([`change since: ${live.change.title}`, live.change.image]);
  return panel(
    "Camera",
    tools,
    controls(),
    levels(live, tone === "busy"),
    h(
      "div.views",
      { class: tone !== "busy" && "old" },
      pictures.map(([title, image]) => frameView(title, image, { "data-time": live.exposed_at })),
    ),
  );
}
