// The verdict, above every tab.

import { h } from "./dom.js";
import { button } from "./widgets/buttons.js";
import { icon } from "./widgets/icons.js";

export function banner({ tone, sign = tone, title, why, next, offers = [], advised }) {
  return h(
    "section.banner",
    { class: tone, "aria-label": "Verdict" },
    icon(sign),
    h("h1", { "aria-live": "polite" }, title),
    h("div.reason", h("p", why), next && h("p.next", next)),
    h(
      "div.offers",
      offers.map((offer, index) => button(offer, { primary: advised && index === 0 })),
    ),
  );
}
