import { h } from "../dom.js";

export function panel(title, tools, ...content) {
  const name = title.toLowerCase().replaceAll(" ", "-");
  return h(
    "section.panel",
    { class: name, key: name, "aria-label": title },
    h("div.head", h("h2", title), tools),
    content,
  );
}

/** `label` names it for those who reach it by keyboard, to scroll it. */
export const scroller = (label, ...content) =>
  h("div.scroller", { tabindex: 0, role: "group", "aria-label": label }, content);
export const empty = (text) => h("p.empty", text);
