// Is the instrument aligned? If not, why not, and what should be pressed?

import * as actions from "./actions.js";
import { pin } from "./live/pictures.js";
import { knownRun } from "./runs.js";
import { isLive, state } from "./state.js";
import { ageS, ago, alignmentTitle, clock, list, runTitle, sentence } from "./wording.js";

/** After this an "aligned" is history: the bench drifts, and nothing has looked since. */
const OLD_S = 3600;
const RECALIBRATE = ["diverged", "hold_lost", "no_response", "out_of_tolerance"];
const DOING = { run: "Aligning", calibrate: "Calibrating", reset: "Resetting", park: "Parking" };

export const isOld = (row) => ageS(row.measured_at) > OLD_S;
const titles = (rows) => list(rows.map((row) => alignmentTitle(row.name)));
const everything = () => [actions.align("all"), actions.measure("all")];

/** `offers` are in order of preference, and the first is `advised` if anything is wrong. */
export function verdict() {
  if (!isLive()) return noContact();
  const { status } = state;
  return occupied(status) ?? amiss(status) ?? unconfirmed(status) ?? aligned(status);
}

function noContact() {
  if (state.contact === "connecting")
    return { tone: "plain", title: "Connecting", why: "Waiting for the daemon." };
  const since = state.heard
    ? ` Last heard ${clock(state.heard.time)} UTC, ${ago(state.heard.time)}; nothing below is live.`
    : "";
  const [who, program] =
    state.contact === "cut"
      ? ["The console's server", "gpialign console"]
      : ["The daemon", "gpialignd"];
  const next = `Check that ${program} is running. This page reconnects by itself.`;
  return { tone: "bad", title: "No contact", why: `${who} does not answer.${since}`, next };
}

function occupied({ fault, run, state: condition, dm }) {
  if (run) return running(run);
  if (fault) {
    const why = sentence(fault.message) + (dm.poked ? " The DM may not be flat." : "");
    return {
      tone: "bad",
      title: "Fault",
      why,
      next: fault.advice,
      offers: [actions.reset()],
      advised: true,
    };
  }
  if (condition === "parked") {
    const why = "The instrument takes no work until it is initialised.";
    return { tone: "plain", title: "Parked", why, offers: [actions.init()], advised: true };
  }
  if (dm.poked) {
    const why = "A poke is on the deformable mirror.";
    return {
      tone: "caution",
      title: "DM not flat",
      why,
      offers: [actions.flatten()],
      advised: true,
    };
  }
}

function running(run) {
  const why = `${runTitle(run)}, for ${run.requester}`;
  if (run.state === "paused") {
    const next = "The run holds where it is. Resume it, or abort.";
    return {
      tone: "caution",
      sign: "paused",
      title: "Paused",
      why,
      next,
      offers: [actions.resume()],
      advised: true,
    };
  }
  const doing = run.args.measure_only ? "Measuring" : (DOING[run.command] ?? "Working");
  const offers = run.sequence ? [run.pause_requested ? actions.resume() : actions.pause()] : [];
  return {
    tone: "busy",
    title: run.pause_requested ? "Pausing" : doing,
    why,
    next: run.progress,
    offers,
  };
}

function amiss({ alignments }) {
  const failed = alignments.filter((row) => row.state === "failed");
  const out = alignments.filter((row) => row.state === "misaligned");
  const bad = { tone: "bad", title: "Not aligned", advised: true };
  if (failed.length) {
    const [row] = failed;
    const error = knownRun(row.run_id)?.error;
    const next = error && row.why.endsWith(error.advice) ? error.advice : "";
    const why = `${alignmentTitle(row.name)} failed: ${row.why.slice(0, row.why.length - next.length)}`;
    const again = realign(row, alignments);
    if (wasJustCalibrated(row))
      return {
        ...bad,
        why,
        next: "It has been calibrated since. Align it again.",
        offers: [again],
      };
    return {
      ...bad,
      why,
      next: otherFailure() ?? next,
      offers: [...remedies(row, error?.code), again],
    };
  }
  if (out.length) {
    const why = `Out of tolerance: ${titles(out)}.`;
    return {
      ...bad,
      why,
      next: "Align to correct it.",
      offers: [realign(out[0], alignments), actions.measure("all")],
    };
  }
}

/** The last run's failure, if no alignment shows it: a calibration's, say, or a nudge's. */
export function otherFailure() {
  const { lastRun, status } = state;
  if (lastRun?.state !== "failed" || lastRun.alignments.some((each) => each.state === "failed"))
    return null;
  if (status.run || status.fault) return null;
  return `${runTitle(lastRun)} failed: ${sentence(lastRun.error.message)} ${lastRun.error.advice}`;
}

function remedies(row, code) {
  if (RECALIBRATE.includes(code)) return [actions.calibrate(row.sequence)];
  if (code === "limit")
    return [actions.applySetPoint(state.described?.sequences[row.sequence].corrector)];
  return code === "not_found"
    ? [{ label: "Show its frames", harmless: true, perform: () => pin(row) }]
    : [];
}

function realign(row, alignments) {
  const isAlone = alignments.every((each) => each === row || each.state === "aligned");
  return actions.align(isAlone ? row.sequence : "all");
}

function wasJustCalibrated(row) {
  const run = state.lastRun;
  return run?.command === "calibrate" && run.state === "succeeded" && run.sequence === row.sequence;
}

function unconfirmed({ alignments, tracking }) {
  const rows = alignments.filter((row) => row.state !== "aligned");
  if (!rows.length) return null;
  const reasons = [...new Set(rows.map((row) => row.why))];
  const why = reasons
    .map((reason) => `${titles(rows.filter((row) => row.why === reason))}: ${reason}.`)
    .join(" ");
  if (rows.every((row) => row.state === "stale")) {
    const [title, next] = tracking
      ? ["Tracking", "The mirrors follow the drift models, open loop. Measure to check them."]
      : ["Unconfirmed", "Measure to see whether it still holds, or align."];
    return {
      tone: "caution",
      title,
      why,
      next,
      offers: everything().reverse(),
      advised: !tracking,
    };
  }
  const isNew = alignments.every((row) => row.state === "unknown");
  const summary = isNew ? "Nothing has been measured yet." : why;
  const next = "Align all goes down the light path, then checks each alignment.";
  return {
    tone: "caution",
    title: "Not aligned",
    why: summary,
    next,
    offers: everything(),
    advised: true,
  };
}

function aligned({ alignments, health, mode }) {
  const oldest = alignments.reduce((a, b) => (a.measured_at <= b.measured_at ? a : b));
  const why = `All ${alignments.length} alignments were in tolerance in mode ${mode}, ${ago(oldest.measured_at)}.`;
  const doubt = { tone: "caution", why, offers: everything().reverse() };
  const warning = otherFailure() ?? health.reasons[0];
  if (warning) return { ...doubt, title: "Aligned, but", next: sentence(warning) };
  if (isOld(oldest)) {
    const next = "The bench drifts. Measure to see whether it still holds.";
    return { ...doubt, title: `Aligned ${ago(oldest.measured_at)}`, next, advised: true };
  }
  return { tone: "good", title: "Aligned", why, offers: everything() };
}
