// The newest frames, or those of one alignment's last measurement.

import { attempt } from "../commands.js";
import { h } from "../dom.js";
import { notify } from "../notices.js";
import { fetchFrames, fetchRun, lastPictured } from "../runs.js";
import { change, state } from "../state.js";
import { framesPanel } from "../widgets/frames.js";

const view = { pinned: null };

/** A pin lasts until the next run begins, so that old frames are not taken for that run's. */
function pinned() {
  const run = state.status.run?.run_id;
  if (run && view.pinned?.during !== run) view.pinned = null;
  return view.pinned;
}

export const isPinned = (row) => pinned()?.name === row.name;
export const unpin = () => change(view, { pinned: null });

export function pin(row) {
  return attempt(async () => {
    const run = row.run_id && (await fetchRun(row.run_id));
    const step = run && lastPictured(run, row.name);
    if (!step) return notify("plain", `There are no frames of ${row.name} yet.`);
    view.pinned = {
      name: row.name,
      frames: await fetchFrames(run, step),
      during: state.status.run?.run_id,
    };
    change(state, { tab: "live" });
  });
}

export function pictures() {
  const back = pinned() && h("button.primary", { key: "back", onclick: unpin }, "Show newest");
  return framesPanel(
    pinned()?.frames ?? state.frames,
    "Frames appear here as they are measured.",
    back,
  );
}
