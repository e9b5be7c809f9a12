// All that the page knows. Whoever changes it calls `changed()`.

export const state = {
  /** "connecting", "live", "quiet" (the daemon is) or "cut" (from the console's server). */
  contact: "connecting",
  /** The last heartbeat, and when it came by the daemon's clock and by this page's. */
  status: null,
  heard: null,
  described: null,
  /** Why this page cannot command: an error's code; null for an operator; undefined until known. */
  barred: undefined,
  events: [],
  lastRun: null,
  /** The newest step's pictures. */
  frames: null,
  /** The newest pictures of the live view, and the last run that measured a contrast. */
  live: null,
  contrastRun: null,
  poke: null,
  tab: "live",
  notice: null,
  /** The button that waits for its second press. */
  armed: null,
};

const watchers = [];
export const watch = (watcher) => watchers.push(watcher);
/** A routine change can wait a moment, to be drawn with others. */
export const changed = (isRoutine = false) => watchers.forEach((watcher) => watcher(isRoutine));

export function change(target, changes) {
  Object.assign(target, changes);
  changed();
}

export const isLive = () => state.contact === "live";

/** By the daemon's clock, which stamped everything: the browser's may be wrong. */
export function now() {
  return state.heard
    ? Date.parse(state.heard.time) + performance.now() - state.heard.atMs
    : Date.now();
}
