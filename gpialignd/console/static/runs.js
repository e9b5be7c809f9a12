// The runs that the page has met, with their steps and frames.

import { loader } from "./loaded.js";
import { request, unpackImage } from "./socket.js";
import { changed, state } from "./state.js";

const KEPT = 24;
const runs = new Map();

export const hasEnded = (run) => Boolean(run.finished_at);
export const knownRun = (id) => runs.get(id);
export const stepOf = ({ run_id, step }) =>
  runs.get(run_id)?.steps.find((each) => each.step === step);

/** Replies and telemetry arrive in any order, so steps are united and an outcome is never undone. */
export function mergeRun({ steps = [], ...record }) {
  const old = runs.get(record.run_id) ?? { steps: [], alignments: [] };
  const byNumber = new Map([...old.steps, ...steps].map((step) => [step.step, step]));
  const run = hasEnded(old) ? { ...old } : { ...old, ...record };
  run.steps = [...byNumber.values()].sort((a, b) => a.step - b.step);
  runs.delete(run.run_id);
  runs.set(run.run_id, run);
  const isShown = (id) => state.status?.alignments.some((row) => row.run_id === id);
  if (runs.size > KEPT) runs.delete([...runs.keys()].find((id) => !isShown(id)));
  return run;
}

export async function fetchRun(id) {
  const run = mergeRun(await request("get_run", { run_id: id }));
  changed();
  return run;
}

/** If the archive cannot give them, `missing` says why. */
export async function fetchFrames(run, { step, sensor, time }) {
  const frames = { run_id: run.run_id, step, sensor, time, views: {} };
  try {
    const { views } = await request("get_frames", { run_id: run.run_id, step });
    for (const [name, view] of Object.entries(views)) frames.views[name] = unpackImage(view);
  } catch (error) {
    frames.missing = error.message;
  }
  return frames;
}

const loadFrames = loader((key) => fetchFrames(...JSON.parse(key)));
/** Those of an archived step, once they have come. */
export const framesOf = ({ run_id }, step) =>
  step && loadFrames(JSON.stringify([{ run_id }, step])).value;

export const alignmentOf = (sequence) =>
  state.described?.sequences[sequence]?.aligns ?? sequence;

/** A hold's frames belong to another alignment, unless they are why this one failed. */
export function lastPictured(run, alignment) {
  const isOwn = (step) =>
    alignmentOf(step.sequence) === alignment && (step.error || step.measurement === step.sequence);
  return run.steps.findLast((step) => step.sensor && (!alignment || isOwn(step)));
}

/** A run that only measures succeeds whatever it finds, so success alone is not good news. */
export function outcome(run) {
  if (run.state === "failed") return ["bad", "failed"];
  if (run.state !== "succeeded") return [hasEnded(run) ? "caution" : "busy", run.state];
  if (!run.alignments.length) return ["plain", "done"];
  const isWithin = run.alignments.every((each) => each.within_tolerance);
  return isWithin ? ["good", "in tolerance"] : ["bad", "out of tolerance"];
}
