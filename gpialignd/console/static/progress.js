// How far the current run has got.

import { h } from "./dom.js";
import { now } from "./state.js";
import { alignmentTitle } from "./wording.js";

function timeLeft(endsAt) {
  if (!endsAt) return "time left not known yet";
  const leftS = (Date.parse(endsAt) - now()) / 1000;
  if (leftS <= 0) return "taking longer than expected";
  return `about ${leftS < 90 ? `${5 * Math.ceil(leftS / 5)} s` : `${Math.round(leftS / 60)} min`} left`;
}

export function progress({ stage, state }) {
  if (!stage) return null;
  const { number, count, title, run_ends_at } = stage;
  const left = state === "paused" ? "" : ` · ${timeLeft(run_ends_at)}`;
  return h(
    "p.progress",
    h("progress", { max: count, value: number - 0.5, "aria-hidden": true }),
    `Step ${number} of ${count}: ${alignmentTitle(title)}${left}`,
  );
}
