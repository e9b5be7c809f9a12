// What has gone wrong, and what would put it right.

import * as actions from "./actions.js";
import { pin } from "./live/pictures.js";
import { knownRun } from "./runs.js";
import { state } from "./state.js";
import { alignmentTitle, runTitle, sentence } from "./wording.js";

const RECALIBRATE = ["diverged", "hold_lost", "no_response", "out_of_tolerance"];
const FAULTS = ["device_fault", "internal", "stale_frames", "stuck_axis"];

/** The sequence to run for these rows. `all` can be configured to leave some out. */
export function sequenceFor(rows) {
  const runs = state.described?.sequences.all.runs;
  return !runs || rows.some((row) => runs.includes(row.sequence)) ? "all" : rows[0].sequence;
}

export function realign(row) {
  const isAlone = state.status.alignments.every((each) => each === row || each.state === "aligned");
  return actions.align(isAlone ? row.sequence : sequenceFor([row]));
}

/** For a failed row, when there is no fault. Advice that has been followed is not given again. */
export function afterFailure(row) {
  const error = knownRun(row.run_id)?.error;
  const advice = error && row.why.endsWith(error.advice) ? error.advice : "";
  const why = `${alignmentTitle(row.name)} failed: ${row.why.slice(0, row.why.length - advice.length)}`;
  const done = wasJustCalibrated(row) ? "calibrated" : FAULTS.includes(error?.code) && "reset";
  if (done)
    return { why, next: `It has been ${done} since. Align it again.`, offers: [realign(row)] };
  return {
    why,
    next: otherFailure() ?? advice,
    offers: [...remedies(row, error?.code), realign(row)],
  };
}

/** Those that the light path does not show, as sentences. */
export function warnings() {
  const { health, alignments, fault } = state.status;
  const shown = alignments.map((row) => `${row.name}: ${row.why}`);
  if (fault) shown.push(`${fault.message}. ${fault.advice}`);
  return [otherFailure(), ...health.reasons]
    .filter((text) => text && !shown.includes(text))
    .map(sentence);
}

/** The last run's failure, if no alignment shows it: a calibration's, say, or a nudge's. */
function otherFailure() {
  const { lastRun, status } = state;
  if (lastRun?.state !== "failed" || lastRun.alignments.some((each) => each.state === "failed"))
    return null;
  if (status.run || status.fault) return null;
  return `${runTitle(lastRun)} failed: ${sentence(lastRun.error.message)} ${lastRun.error.advice}`;
}

function remedies(row, code) {
  if (RECALIBRATE.includes(code)) return [actions.calibrate(row.sequence)];
  // Without a corrector's name, every set point would be applied.
  const corrector = state.described?.sequences[row.sequence].corrector;
  if (code === "limit" && corrector) return [actions.applySetPoint(corrector)];
  return code === "not_found"
    ? [{ label: "Show its frames", harmless: true, perform: () => pin(row) }]
    : [];
}

function wasJustCalibrated(row) {
  const run = state.lastRun;
  return run?.command === "calibrate" && run.state === "succeeded" && run.sequence === row.sequence;
}
