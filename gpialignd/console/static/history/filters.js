// Which of the archived runs are listed.

import { h } from "../dom.js";
import { change, state } from "../state.js";
import { menu, twice } from "../widgets/picker.js";

const COMMANDS = [
  ["run", "align or measure"],
  ["set_mode", "change of mode"],
  ["move_axis", "nudge"],
  ["apply_set_points", "set points"],
  ["put_back", "put back"],
  ...["calibrate", "commission", "contrast", "select", "expose", "poke"].map(twice),
  ...["flatten", "park", "init", "reset"].map(twice),
];
const STATES = ["succeeded", "failed", "aborted", "interrupted"];
const chosen = { command: "", state: "", sequence: "", mode: "", requester: "", day: "" };

/** As arguments of `history`. */
export const filter = () => Object.fromEntries(Object.entries(chosen).filter(([, value]) => value));

export function filters(onChange) {
  const set = (key) => (value) => {
    onChange();
    change(chosen, { [key]: value });
  };
  const among = (key, label, options) =>
    menu(`Filter by ${label}`, [["", `Any ${label}`], ...options], chosen[key], set(key));
  const field = (key, label, props) =>
    h("input", {
      ...props,
      "aria-label": `Filter by ${label}`,
      ".defaultValue": chosen[key],
      onchange: ({ target }) => set(key)(target.value.trim()),
    });
  return h(
    "div.filters",
    among("command", "command", COMMANDS),
    among("state", "outcome", STATES.map(twice)),
    among("sequence", "sequence", Object.keys(state.described.sequences).map(twice)),
    among("mode", "mode", state.described.modes.map(twice)),
    field("requester", "name", { placeholder: "Anybody", maxlength: 64 }),
    field("day", "day (UTC)", { type: "date", max: "9999-12-31" }),
  );
}
