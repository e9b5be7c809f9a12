// The verdict, above every tab.

import { align } from "./actions.js";
import { h } from "./dom.js";
import { progress } from "./progress.js";
import { button } from "./widgets/buttons.js";
import { icon } from "./widgets/icons.js";

export function banner({ tone, sign = tone, title, why, next, run, offers = [], advised }) {
  const always = align("all");
  const shown = offers.some(({ id }) => id === always.id) ? offers : [...offers, always];
  return h(
    "section.banner",
    { class: tone, "aria-label": "Verdict" },
    icon(sign),
    h("h1", { "aria-live": "polite" }, title),
    h("div.reason", h("p", why), run && progress(run), next && h("p.next", next)),
    h(
      "div.offers",
      shown.map((offer, index) => button(offer, { primary: advised && index === 0 })),
    ),
  );
}
