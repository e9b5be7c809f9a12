// The frames of the live view, and keeping it going for as long as somebody is looking.

import { obstacle } from "../commands.js";
import { request } from "../socket.js";
import { state } from "../state.js";
import { runTitle } from "../wording.js";

const RENEW_MS = 700;
let renewedMs = -Infinity;
/** The picture from before the last nudge. */
let before = null;

export function takeFrame({ view, pixels, shape, ...about }) {
  const old = state.live;
  const isAlike = ["camera", "exposure_s", "poked"].every((key) => old?.[key] === about[key]);
  if (!isAlike) before = null;
  const image = { pixels, shape, overlay: [], exposed_at: about.exposed_at };
  const views = { ...(isAlike && old.views), [view]: image };
  // A picture that the last exposure did not renew has stopped coming.
  if (isAlike && old.exposed_at !== about.exposed_at)
    for (const [name, { exposed_at }] of Object.entries(views))
      if (name !== view && exposed_at !== old.exposed_at) delete views[name];
  const isFirst = view === Object.keys(views)[0];
  const change = isFirst ? changeSince(image) : old.change;
  state.live = { ...about, views, change };
}

export function noteRun(run) {
  if (run.state !== "running") return;
  const image = state.status?.live_view && Object.values(state.live?.views ?? {})[0];
  before = run.command === "move_axis" && image ? { image, title: runTitle(run) } : null;
}

function changeSince(image) {
  if (`${before?.image.shape}` !== `${image.shape}`) return null;
  const pixels = image.pixels.map((value, index) => value - before.image.pixels[index]);
  return { title: before.title, image: { ...image, pixels } };
}

/** Called for each heartbeat. A renewal never starts a view, so it cannot undo an abort. */
export function keepWatching() {
  if (!state.status.live_view) before = null;
  const isWatched = state.status.live_view && state.tab === "camera" && !document.hidden;
  if (!isWatched || obstacle() || performance.now() < renewedMs + RENEW_MS) return;
  renewedMs = performance.now();
  request("renew_live_view").catch(() => (renewedMs = -Infinity));
}
