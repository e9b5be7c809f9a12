import { obstacle } from "../commands.js";
import { h } from "../dom.js";
import { notify } from "../notices.js";
import { change, state } from "../state.js";

const ARMED_MS = 4000;

/** One that cannot be used keeps its place in the tab order, and says why when it is pressed. */
export function button(action, { text = action.label, primary = false } = {}) {
  const why = action.harmless ? null : obstacle(action.unless);
  const isArmed = action.confirm && state.armed?.id === action.id;
  const onclick = (event) => {
    if (why) return notify("caution", why);
    if (event.detail > 1 && !action.repeats) return; // A double click is one press.
    if (action.confirm && !isArmed) return arm(action.id);
    change(state, { armed: null });
    action.perform();
  };
  return h(
    "button",
    {
      key: action.label,
      class: isArmed ? "armed" : primary && "primary",
      title: why ?? action.hint,
      "aria-label": isArmed ? `Confirm: ${action.label}` : action.label,
      "aria-disabled": Boolean(why),
      onclick,
      onkeydown: (event) => event.repeat && event.key === "Enter" && event.preventDefault(),
    },
    isArmed ? "Confirm" : text,
  );
}

function arm(id) {
  const armed = { id };
  change(state, { armed });
  setTimeout(() => state.armed === armed && change(state, { armed: null }), ARMED_MS);
}

/** A row of buttons of which one is on. `options` maps each value to its label. */
export function choice(label, options, chosen, choose) {
  return h(
    "div.choice",
    { role: "group", "aria-label": label },
    Object.entries(options).map(([value, text]) =>
      h("button", { "aria-pressed": value === chosen, onclick: () => choose(value) }, text),
    ),
  );
}

export const download = (text, href, title) =>
  h("a.button", { key: text, href, title, download: "" }, text);
export const reportLink = ({ run_id }) =>
  download("Save report", `/runs/${run_id}/report.html`, "One HTML file, for the night log.");
