// The pictures of one step, side by side.

import { h } from "../dom.js";
import { stepOf } from "../runs.js";
import { change } from "../state.js";
import { ago, fixed, rotation, sentence, spaced, stepTitle, viewTitle } from "../wording.js";
import { choice, download } from "./buttons.js";
import "./frame-view.js";
import { empty, panel } from "./panel.js";
import { STRETCHES } from "./stretch.js";

const display = { stretch: "auto", withFit: true };

export const stretchChoice = () =>
  choice("Stretch", STRETCHES, display.stretch, (stretch) => change(display, { stretch }));

export const frameView = (title, image, props) =>
  h("frame-view", { ...props, ".shown": { title, image, ...display } });

export function framesPanel(frames, whenNone, extraTool) {
  const step = frames && stepOf(frames);
  const tools = [
    extraTool,
    step?.frames_stored &&
      !frames.missing &&
      download("FITS", `/runs/${frames.run_id}/${frames.step}.fits`, "Saves this step's frames."),
    stretchChoice(),
    h(
      "button",
      {
        key: "fit",
        "aria-pressed": display.withFit,
        onclick: () => change(display, { withFit: !display.withFit }),
      },
      "Overlay",
    ),
  ];
  if (!frames) return panel("Frames", tools, empty(whenNone));
  const views = Object.entries(frames.views).map(([name, image]) =>
    frameView(viewTitle(name), image, { "data-time": frames.time, "data-step": frames.step }),
  );
  return panel(
    "Frames",
    tools,
    h(
      "p.about",
      h("b", frames.sensor),
      [ago(frames.time), ...(step ? findings(step) : [])].map((fact) => ` · ${fact}`),
    ),
    step?.error && h("p.trouble.bad", sentence(step.error.message)),
    frames.missing ? empty(`No pictures: ${sentence(frames.missing)}`) : h("div.views", views),
  );
}

function findings(step) {
  const labels = step.offset?.length === 2 ? ["x ", "y "] : [""];
  const numbers = step.offset?.map((each, index) => `${labels[index]}${fixed(each, 3)}`);
  const offset = numbers && `${numbers.join(", ")} ${step.unit}`;
  const details = Object.entries(step.details ?? {}).map(([name, value]) =>
    name.endsWith("_deg")
      ? `${spaced(name.slice(0, -4))} ${fixed(value, 2)}°`
      : `${spaced(name)} ${fixed(value, 3)}`,
  );
  return [stepTitle(step), offset, rotation(step), ...details].filter(Boolean);
}
