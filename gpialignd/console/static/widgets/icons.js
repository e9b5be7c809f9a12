// Each tone has a shape of its own, so that none depends on its colour.

import { h } from "../dom.js";

const RING = "M2 12a10 10 0 1 0 20 0a10 10 0 1 0-20 0";
const PATHS = {
  good: `${RING}M7.5 12.5l3 3l6-7`,
  bad: "M8 2h8l6 6v8l-6 6H8l-6-6V8zM8.5 8.5l7 7M15.5 8.5l-7 7",
  caution: "M12 3l10.5 18h-21zM12 10v4.5M12 17.5v.1",
  busy: "M21 12a9 9 0 1 1-3-6.7M19 1.5V6h-4.5",
  paused: `${RING}M9.5 8.5v7M14.5 8.5v7`,
  plain: `${RING}M8 12h8`,
};

export function icon(tone) {
  return h(
    "svg.icon",
    { viewBox: "0 0 24 24", "aria-hidden": true },
    h("path", { d: PATHS[tone] }),
  );
}

export const badge = (tone, text) => h("span.badge", { class: tone }, icon(tone), text);
