// Keeps the state in step with the daemon, and notices when it is not.

import { keepWatching, noteRun, takeFrame } from "./camera/stream.js";
import { whyBarred } from "./commands.js";
import { keepControl } from "./control.js";
import { hasToken } from "./identity.js";
import { dismiss, notify } from "./notices.js";
import { fetchFrames, fetchRun, hasEnded, lastPictured, mergeRun } from "./runs.js";
import { askForMore, connect, request, unpackImage } from "./socket.js";
import { change, changed, isLive, state } from "./state.js";

const QUIET_MS = 2000;
const KEPT_EVENTS = 100;
const RECENT_RUNS = 20;
const PICTURING = ["run", "calibrate", "commission", "contrast", "expose"];
let watchdog = null;
let isBehind = true;
let isCatchingUp = false;

const HANDLERS = {
  heartbeat(status, time) {
    Object.assign(state, { status, contact: "live", heard: { time, atMs: performance.now() } });
    expectHeartbeat();
    keepControl();
    keepWatching();
  },
  progress({ run_id, message }) {
    if (state.status?.run?.run_id === run_id) state.status.run.progress = message;
  },
  run(run) {
    mergeRun(run);
    noteRun(run);
    if (run.contrast) state.contrastRun = run;
    if (hasEnded(run)) state.lastRun = run;
  },
  step: (step) => mergeRun({ run_id: step.run_id, steps: [step] }),
  event: (event) => addEvents([event]),
  live: takeFrame,
  dm: (poke) => (state.poke = poke),
  frame({ run_id, step, sensor, view, ...image }, time) {
    const isSameStep = state.frames?.run_id === run_id && state.frames.step === step;
    const views = { ...(isSameStep && state.frames.views), [view]: image };
    state.frames = { run_id, step, sensor, time: isSameStep ? state.frames.time : time, views };
  },
};

/** A change in any of these is drawn at once. */
const urgent = () => [
  state.frames,
  state.contact,
  state.status?.state,
  state.tab === "camera" && state.live,
];

export function listen() {
  connect({
    opened() {
      expectHeartbeat();
      fallBehind();
    },
    closed() {
      clearTimeout(watchdog);
      change(state, { contact: "cut" });
    },
    received({ messages, missed }) {
      const before = urgent();
      for (const { topic, data, time } of messages) HANDLERS[topic]?.(data, time);
      isBehind ||= missed;
      if (isLive()) catchUp();
      changed(urgent().every((each, index) => each === before[index]));
    },
  });
}

/** Everything is asked for again as soon as the daemon is heard. */
export function fallBehind() {
  isBehind = true;
}

function expectHeartbeat() {
  clearTimeout(watchdog);
  watchdog = setTimeout(() => {
    change(state, { contact: "quiet" });
    askForMore(); // Only sending reveals a connection that has died in silence.
    expectHeartbeat();
  }, QUIET_MS);
}

function addEvents(events) {
  const unique = new Map(
    [...state.events, ...events].map((each) => [each.time + each.message, each]),
  );
  state.events = [...unique.values()]
    .sort((a, b) => a.time.localeCompare(b.time))
    .slice(-KEPT_EVENTS);
}

async function catchUp() {
  if (!isBehind || isCatchingUp) return;
  [isBehind, isCatchingUp] = [false, true];
  try {
    await Promise.all([learnRole(), learnPresent().then(learnPast)]);
  } catch {
    setTimeout(fallBehind, QUIET_MS);
  } finally {
    isCatchingUp = false;
    changed();
  }
}

async function learnRole() {
  try {
    await request("abort", {}, { validate_only: true });
    if (state.barred) dismiss(); // A new link has been opened in this page.
    change(state, { barred: null });
  } catch (error) {
    if (!["no_token", "forbidden"].includes(error.code)) throw error;
    const hasJustExpired = error.code === "no_token" && hasToken() && !state.barred;
    change(state, { barred: error.code });
    if (hasJustExpired) notify("bad", whyBarred());
  }
}

async function learnPresent() {
  const { poke } = state;
  const [described, snapshot] = await Promise.all([request("describe"), request("snapshot")]);
  if (state.poke === poke) state.poke = snapshot.poke_um && unpackImage(snapshot.poke_um);
  addEvents(snapshot.events);
  change(state, { described });
}

async function learnPast() {
  const { frames, lastRun } = state;
  const { runs } = await request("history", { limit: RECENT_RUNS });
  if (state.lastRun === lastRun) state.lastRun = runs.find(hasEnded) ?? null;
  state.contrastRun ??= runs.find((run) => run.contrast) ?? null;
  const pictured = runs.find((run) => PICTURING.includes(run.command) && run.step_count);
  const ids = [pictured, state.status.run, ...state.status.alignments].map((each) => each?.run_id);
  const [newest] = await Promise.all([...new Set(ids)].map((id) => id && fetchKeptRun(id)));
  const step = newest && lastPictured(newest);
  const archived = step ? await fetchFrames(newest, step) : null;
  if (state.frames === frames) state.frames = archived;
}

function fetchKeptRun(id) {
  return fetchRun(id).catch((error) =>
    error.code === "unknown_run" ? null : Promise.reject(error),
  );
}
