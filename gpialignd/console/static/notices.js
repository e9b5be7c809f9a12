// The answer to what the operator has just done.

import { h } from "./dom.js";
import { change, state } from "./state.js";
import { icon } from "./widgets/icons.js";

const SHOWN_MS = 6000;

/** Bad news stays until it is dismissed or replaced. */
export function notify(tone, text) {
  const notice = { tone, text };
  change(state, { notice });
  if (tone !== "bad") setTimeout(() => state.notice === notice && dismiss(), SHOWN_MS);
}

export const dismiss = () => change(state, { notice: null });

export function notices() {
  const { notice } = state;
  return h(
    "div.notices",
    { role: "alert", key: "notices" },
    notice &&
      h(
        "div.notice",
        { class: notice.tone },
        icon(notice.tone),
        h("span", notice.text),
        h("button", { onclick: dismiss }, "Dismiss"),
      ),
  );
}
