// Each axis within its travel, and nudging by hand.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { change, state } from "../state.js";
import { button } from "../widgets/buttons.js";
import { panel, scroller } from "../widgets/panel.js";
import { fixed, spaced } from "../wording.js";

const NEAR_LIMIT = 0.05;
const nudging = { on: false, step: 0.01 };

export function mirrors(alwaysNudges = false) {
  const isNudging = alwaysNudges || nudging.on;
  const { devices } = state.status;
  const toggle = h(
    "button",
    {
      key: "nudge",
      "aria-pressed": nudging.on,
      onclick: () => change(nudging, { on: !nudging.on }),
    },
    "Nudge",
  );
  const groups = Object.values(state.described.correctors);
  const loose = Object.keys(devices).filter(
    (name) => devices[name].kind === "axis" && !groups.flat().includes(name),
  );
  return panel(
    "Mirrors",
    [isNudging ? stepField() : button(actions.track()), !alwaysNudges && toggle],
    scroller(
      "Axes",
      h(
        "table.axes",
        [...groups, loose].map((axes) =>
          h(
            "tbody",
            axes
              .filter((name) => devices[name])
              .map((name) => axisRow(name, devices[name], isNudging)),
          ),
        ),
      ),
    ),
  );
}

function stepField() {
  const oninput = ({ target }) => change(nudging, { step: target.valueAsNumber });
  return h(
    "label",
    "nudge by ",
    h("input", {
      type: "number",
      min: 0,
      step: "any",
      "aria-label": "Nudge by",
      ".defaultValue": nudging.step || "",
      oninput,
    }),
  );
}

function axisRow(name, { position, limits: [low, high], unit }, isNudging) {
  const fraction = position == null ? null : (position - low) / (high - low);
  const isNearLimit = fraction != null && Math.min(fraction, 1 - fraction) < NEAR_LIMIT;
  const meter = {
    role: "meter",
    "aria-label": name,
    "aria-valuemin": low,
    "aria-valuemax": high,
    "aria-valuenow": position,
  };
  const nudge = (sign, text) =>
    isNudging && nudging.step > 0 && button(actions.nudge(name, sign * nudging.step), { text });
  return h(
    "tr",
    { class: isNearLimit && "caution" },
    h("th", spaced(name)),
    h(
      "td.travel",
      h(
        "div",
        nudge(-1, "−"),
        h(
          "div.track",
          { ...meter, key: "track", title: `Travel: ${low} to ${high} ${unit}` },
          fraction != null && h("i", { "--at": fraction }),
        ),
        nudge(1, "+"),
      ),
    ),
    h(
      "td.number",
      isNearLimit && h("b", { title: "Near the end of its travel" }, "! "),
      fixed(position, 3),
    ),
    h("td.unit", unit),
  );
}
