// The alignments in the order in which the light meets them.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { alignmentOf, knownRun } from "../runs.js";
import { isLive, state } from "../state.js";
import { isOld } from "../verdict.js";
import { button } from "../widgets/buttons.js";
import { convergence, readingsOf } from "../widgets/convergence.js";
import { badge } from "../widgets/icons.js";
import { ago, alignmentTitle, brief, fixed, rotation, spaced } from "../wording.js";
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
  if (row.tracked) return ["good", "Tracked"];
  return row.state === "aligned" && isOld(row) ? ["caution", "Was aligned"] : STANDINGS[row.state];
}

function card(row) {
  const { run } = state.status;
  const isActive = Boolean(run?.progress) && alignmentOf(run.progress.split(":")[0]) === row.name;
  const fresh = readingsOf(knownRun(run?.run_id), row.name);
  const readings = fresh.length ? fresh : readingsOf(knownRun(row.run_id), row.name);
  const latest = isActive ? fresh.at(-1)?.[1] : null;
  const [{ residual, sigma }, time] = latest ? [latest, latest.time] : [row, row.measured_at];
  const turned = rotation({ ...row, ...latest });
  const [tone, word] = standing(row, isActive);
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
      row.state === "failed" && !isActive && readings.length < 2
        ? h("p.why", row.why)
        : convergence(readings, row.tolerance),
      h(
        "div.tools",
        button(actions.align(row.sequence), { text: "Align" }),
        button(actions.measure(row.sequence), { text: "Measure" }),
        button(actions.calibrate(row.sequence), { text: "Calibrate" }),
      ),
    ),
  );
}
