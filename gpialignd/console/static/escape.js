// The Esc key, which aborts. In a text box people also press it just to leave the box.

import { stopLiveView } from "./actions.js";
import { abort } from "./commands.js";
import { isLive, state } from "./state.js";

export function onEscape(event) {
  if (event.key !== "Escape" || event.repeat) return;
  const isTyping = event.target.matches?.("input, select, textarea");
  if (!isTyping || !isLive()) return abort();
  const { run, queue, tracking, dm, live_view } = state.status;
  if (dm.poked && !run && !live_view?.poked) return abort();
  // Leaving the box would otherwise send what is half typed.
  if (event.target.dataset.sent) event.target.value = event.target.dataset.sent;
  event.target.blur();
  if (run && !tracking) return abort();
  if (live_view?.poked) stopLiveView().perform();
  // One by one, and the last first, so that tracking goes on and no queued run starts.
  return [run, ...queue]
    .filter(Boolean)
    .reduceRight((earlier, { run_id }) => earlier.then(() => abort({ run_id })), Promise.resolve());
}
