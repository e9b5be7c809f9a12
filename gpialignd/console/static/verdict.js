// Is the instrument aligned? If not, why not, and what should be pressed?

import * as actions from "./actions.js";
import { afterFailure, realign, sequenceFor, warnings } from "./remedies.js";
import { change, isLive, state } from "./state.js";
import { ageS, ago, alignmentTitle, clock, list, runTitle, sentence, spaced } from "./wording.js";

/** After this an "aligned" is history: the bench drifts, and nothing has looked since. */
const OLD_S = 3600;
const DOING = {
  run: "Aligning",
  calibrate: "Calibrating",
  commission: "Commissioning",
  contrast: "Measuring the contrast",
  reset: "Resetting",
  park: "Parking",
  put_back: "Putting back",
  set_mode: "Changing mode",
  select: "Moving",
  move_axis: "Moving",
};

export const isOld = (row) => ageS(row.measured_at) > OLD_S;
const titles = (rows) => list(rows.map((row) => alignmentTitle(row.name)));
const alignOrMeasure = (rows) =>
  [actions.align, actions.measure].map((action) => action(sequenceFor(rows)));

/** `offers` are in order of preference, and the first is `advised` if anything is wrong. */
export function verdict() {
  if (!isLive()) return noContact();
  const { status } = state;
  return (
    occupied(status) ??
    displaced(status) ??
    uncommissioned(status) ??
    amiss(status) ??
    unconfirmed(status) ??
    aligned(status)
  );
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

function occupied({ fault, run, state: condition, dm, live_view }) {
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
  if (live_view?.poked) {
    const why = "The live view is poking the deformable mirror.";
    return { tone: "caution", title: "DM not flat", why, offers: [actions.stopLiveView()] };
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
      run,
      next,
      offers: [actions.resume()],
      advised: true,
    };
  }
  const doing = run.args.measure_only ? "Measuring" : (DOING[run.command] ?? "Working");
  const canPause = run.sequence || run.command === "commission";
  const offers = canPause ? [run.pause_requested ? actions.resume() : actions.pause()] : [];
  return {
    tone: "busy",
    title: run.pause_requested ? "Pausing" : doing,
    why,
    run,
    next: run.progress?.replace(/^stage \d[^:]*: /, ""),
    offers,
  };
}

/** Before any advice to run: a run leaves the masks and light as it finds them. */
function displaced({ interrupted, out_of_place }) {
  if (!interrupted && !out_of_place.length) return null;
  const devices = list(out_of_place.map((each) => spaced(each.device)));
  const why = [
    interrupted && `The daemon died during run ${interrupted}.`,
    devices ? `Out of place: ${devices}.` : "Nothing is out of place.",
  ];
  return {
    tone: "caution",
    title: interrupted ? "Interrupted" : "Out of place",
    why: why.filter(Boolean).join(" "),
    next: "Put back restores what was there before.",
    offers: [actions.putBack()],
    advised: true,
  };
}

function uncommissioned({ needs_commissioning }) {
  if (!needs_commissioning) return null;
  const open = () => change(state, { tab: "commission" });
  const isThere = state.tab === "commission";
  return {
    tone: "caution",
    title: "Not commissioned",
    why: "The configuration leaves out values that an alignment needs.",
    next: "Commissioning measures them.",
    offers: [
      isThere ? actions.commission() : { label: "Go to commissioning", harmless: true, perform: open },
    ],
    advised: true,
  };
}

/** The selectors that are not where the mode has them. */
function strayMasks({ mode, devices }) {
  const setup = state.described?.mode_setups[mode] ?? {};
  return Object.keys(setup).filter((name) => devices[name].position !== setup[name]);
}

function amiss({ alignments }) {
  const failed = alignments.find((row) => row.state === "failed");
  const out = alignments.filter((row) => row.state === "misaligned");
  const bad = { tone: "bad", title: "Not aligned", advised: true };
  if (failed) return { ...bad, ...afterFailure(failed) };
  if (!out.length) return null;
  return {
    ...bad,
    why: `Out of tolerance: ${titles(out)}.`,
    next: "Align to correct it.",
    offers: [realign(out[0]), actions.measure(sequenceFor(out))],
  };
}

function unconfirmed(status) {
  const { alignments, mode } = status;
  const rows = alignments.filter((row) => row.state !== "aligned" && !row.tracked);
  if (!rows.length) return null;
  const reasons = [...new Set(rows.map((row) => row.why))];
  const why = reasons
    .map((reason) => `${titles(rows.filter((row) => row.why === reason))}: ${reason}.`)
    .join(" ");
  if (rows.every((row) => row.state === "stale")) {
    const doubt = { tone: "caution", title: "Unconfirmed", why, advised: true };
    if (strayMasks(status).length) {
      const next = `Not where mode ${mode} has it: ${list(strayMasks(status).map(spaced))}.`;
      return { ...doubt, next, offers: [{ ...actions.setMode(mode), label: `Restore mode ${mode}` }] };
    }
    const unset = state.lastRun?.mode === mode ? Object.keys(state.lastRun.not_applied ?? {}) : [];
    if (unset.length) {
      const next = `Mode ${mode} had no usable set point for ${list(unset.map(spaced))}, so align.`;
      return { ...doubt, next, offers: alignOrMeasure(rows) };
    }
    return {
      ...doubt,
      // Tracking may be holding still, or a gauge be down.
      next: warnings().join(" ") || "Measure to see whether it still holds, or align.",
      offers: alignOrMeasure(rows).reverse(),
    };
  }
  const isNew = alignments.every((row) => row.state === "unknown");
  const summary = isNew ? "Nothing has been measured yet." : why;
  const unknown = rows.filter((row) => row.state === "unknown");
  const next =
    sequenceFor(unknown) === "all"
      ? "Align all goes down the light path, then checks each alignment."
      : "Align all leaves these out. Align each by itself.";
  return {
    tone: "caution",
    title: "Not aligned",
    why: summary,
    next,
    offers: alignOrMeasure(unknown),
    advised: true,
  };
}

function aligned({ alignments, mode }) {
  const oldest = alignments.reduce((a, b) => (a.measured_at <= b.measured_at ? a : b));
  const all = { 1: "The alignment was", 2: "Both alignments were" }[alignments.length];
  const why = `${all ?? `All ${alignments.length} alignments were`} in tolerance in mode ${mode}, ${ago(oldest.measured_at)}.`;
  const doubt = { tone: "caution", why, offers: alignOrMeasure([oldest]).reverse() };
  const [warning] = warnings();
  const isTracked = alignments.some((row) => row.tracked);
  if (warning)
    return { ...doubt, title: isTracked ? "Tracking, but" : "Aligned, but", next: warning };
  if (isTracked && alignments.every((row) => row.tracked || !isOld(row))) {
    const next = "The mirrors have followed the drift models since, open loop.";
    return { ...doubt, tone: "good", title: "Tracking", next };
  }
  if (isOld(oldest)) {
    const next = "The bench drifts. Measure to see whether it still holds.";
    return { ...doubt, title: `Aligned ${ago(oldest.measured_at)}`, next, advised: true };
  }
  return { tone: "good", title: "Aligned", why, offers: alignOrMeasure(alignments) };
}
