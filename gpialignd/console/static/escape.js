// The Esc key, which aborts. In a text box people also press it just to leave the box.

import { abort } from "./commands.js";
import { isLive, state } from "./state.js";

export function onEscape(event) {
  if (event.key !== "Escape" || event.repeat) return;
  const isTyping = event.target.matches?.("input, select, textarea");
  if (!isTyping || !isLive() || (state.status.dm.poked && !state.status.run)) return abort();
  event.target.blur();
  const { run, queue, tracking } = state.status;
  if (run && !tracking) return abort();
  // One by one, and the last first, so that tracking goes on and no queued run starts.
  return [run, ...queue]
    .filter(Boolean)
    .reduceRight((earlier, { run_id }) => earlier.then(() => abort({ run_id })), Promise.resolve());
}
