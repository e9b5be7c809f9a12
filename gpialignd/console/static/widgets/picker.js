// A list of positions. Choosing moves nothing, since an arrow key or a wheel can choose by accident.

import { h } from "../dom.js";
import { changed } from "../state.js";
import { button } from "./buttons.js";

/** By label: what has been chosen and not yet sent, and what was current then. */
const pending = new Map();

/** `actionFor(choice)` is offered beside the list. `current` may be a word that is no option. */
export function picker(label, options, current, actionFor, text = "Set") {
  if (pending.get(label)?.from !== current) pending.delete(label);
  const chosen = pending.get(label)?.to ?? current;
  const choose = (to) => {
    pending.set(label, { from: current, to });
    changed();
  };
  const listed = options.includes(current) ? options : [current, ...options];
  const action = chosen !== current && actionFor(chosen);
  const perform = () => {
    choose(current);
    action.perform();
  };
  return h(
    "span.picker",
    { class: action && "pending" },
    action && h("small", `${current} →`),
    menu(label, listed.map(twice), chosen, choose),
    action && button({ ...action, perform }, { text, primary: true }),
  );
}

export const twice = (name) => [name, name];

/** A list that reports each choice at once. */
export function menu(label, options, chosen, choose) {
  return h(
    "select",
    { key: label, "aria-label": label, onchange: ({ target }) => choose(target.value) },
    options.map(([value, text]) => h("option", { value, ".selected": value === chosen }, text)),
  );
}
