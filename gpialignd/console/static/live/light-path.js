// The alignments in the order in which the light meets them.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { alignmentOf, knownRun } from "../runs.js";
import { isLive, state } from "../state.js";
import { isOld } from "../verdict.js";
import { button } from "../widgets/buttons.js";
import { convergence, readingsOf } from "../widgets/convergence.js";
import { badge } from "../widgets/icons.js";
import { ago, alignmentTitle, brief, fixed, own, rotation, spaced } from "../wording.js";
import { optic } from "./optics.js";
import { isPinned, pin, unpin } from "./pictures.js";

const STANDINGS = {
  aligned: ["good", "Aligned"],
  stale: ["caution", "Stale"],
  misaligned: ["bad", "Misaligned"],
  failed: ["bad", "Failed"],
  unknown: ["plain", "Unknown"],
};

export function lightPath() {
  return h("ol.light-path", { "aria-label": "Light path" }, state.status.alignments.map(card));
}

function standing(row, isActive) {
  if (!isLive()) return ["plain", "Not live"];
  if (isActive)
    return state.status.state === "paused" ? ["caution", "Paused"] : ["busy", "In progress"];
  // The rest of the run takes its masks out for a while, which is no cause for alarm.
  if (row.state === "stale" && state.status.run && row.run_id === state.status.run.run_id)
    return ["plain", "Measured"];
  if (row.tracked) return ["good", "Tracked"];
  return row.state === "aligned" && isOld(row) ? ["caution", "Was aligned"] : STANDINGS[row.state];
}

/** What became of its corrector, if the last run was aborted while it was being aligned. */
function afterAbort(row) {
  const { lastRun, status } = state;
  const isOwn = (each) => each.state === "aborted" && alignmentOf(each.name) === row.name;
  const result = !status.run && !lastRun?.args.measure_only && lastRun?.alignments.find(isOwn);
  if (!result) return null;
  const axes = Object.keys(result.axes);
  if (status.out_of_place.some(({ device }) => axes.includes(device)))
    return "Aborted, and its corrector is not back yet.";
  if (axes.some((axis) => status.devices[axis]?.encoder === false))
    return "Aborted. With no encoder, its moves could be only roughly undone.";
  if (axes.some((axis) => own(lastRun.moved ?? {}, axis)))
    return "Aborted. Its moves since it was last confirmed were undone.";
  return "Aborted. Its moves were undone.";
}

/** Other sequences that make the same alignment, by another sensor. */
const alternatives = (row) =>
  Object.keys(state.described.sequences).filter(
    (name) => name !== row.sequence && state.described.sequences[name].aligns === row.name,
  );

function card(row) {
  const { run } = state.status;
  const isActive = Boolean(run?.progress) && alignmentOf(run.progress.split(":")[0]) === row.name;
  const fresh = readingsOf(knownRun(run?.run_id), row.name);
  const readings = fresh.length ? fresh : readingsOf(knownRun(row.run_id), row.name);
  const latest = isActive ? fresh.at(-1)?.[1] : null;
  const [{ residual, sigma }, time] = latest ? [latest, latest.time] : [row, row.measured_at];
  const turned = rotation({ ...row, ...latest });
  const [tone, word] = standing(row, isActive);
  const hasFailed = row.state === "failed" && !isActive && readings.length < 2;
  const note = afterAbort(row) ?? (hasFailed && row.why);
  const { corrector, sensor } = state.described.sequences[row.sequence] ?? {};
  return h(
    "li.card",
    { class: tone, key: row.name, "data-alignment": row.name },
    h(
      "button.name",
      {
        "aria-pressed": isPinned(row),
        title: `Moves ${corrector}, seen by ${sensor}. Press for its last frames.`,
        onclick: () => (isPinned(row) ? unpin() : pin(row)),
      },
      optic(row.name),
      h("h2", alignmentTitle(row.name)),
      h("small", spaced(corrector ?? "")),
    ),
    h(
      "div.body",
      { class: turned && "turned" },
      h(
        "p.standing",
        { title: row.why },
        badge(tone, word),
        h("span.age", time ? ago(time) : row.why),
      ),
      h(
        "p.residual",
        h("b", fixed(residual, 3)),
        h("span", sigma != null && `± ${fixed(sigma, 3)} `, row.unit),
        h("span.tolerance", { title: "Tolerance" }, `tol. ${brief(row.tolerance)}`),
      ),
      turned && h("p.rotation", turned),
      note ? h("p.why", note) : convergence(readings, row.tolerance),
      h(
        "div.tools",
        button(actions.align(row.sequence), { text: "Align" }),
        button(actions.measure(row.sequence), { text: "Measure" }),
        button(actions.calibrate(row.sequence), { text: "Calibrate" }),
        alternatives(row).map((name) =>
          button(actions.align(name), {
            text: `Align by ${spaced(state.described.sequences[name].sensor)}`,
          }),
        ),
      ),
    ),
  );
}
