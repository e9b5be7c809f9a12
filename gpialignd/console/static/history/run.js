// One run: its results, its steps, and the frames of any step.

import { h } from "../dom.js";
import { loader } from "../loaded.js";
import { alignmentOf, fetchRun, framesOf, knownRun, lastPictured, outcome } from "../runs.js";
import { change } from "../state.js";
import { reportLink } from "../widgets/buttons.js";
import { contrastCurves } from "../widgets/contrast.js";
import { convergence, readingsOf } from "../widgets/convergence.js";
import { framesPanel } from "../widgets/frames.js";
import { badge } from "../widgets/icons.js";
import { empty, panel, scroller } from "../widgets/panel.js";
import {
  brief,
  date,
  fixed,
  moves,
  rotation,
  runTitle,
  sentence,
  spaced,
  stepTitle,
} from "../wording.js";

const chosen = { run_id: null, step: null };
const loadRun = loader(fetchRun);

export function runDetail(listed) {
  const { value: loaded, error } = loadRun(listed.run_id, listed.state);
  if (!loaded) return empty(error ?? "Reading the run…");
  const run = knownRun(listed.run_id) ?? loaded;
  const step = chosen.run_id === run.run_id ? chosen.step : lastPictured(run);
  return h("div.run", summary(run), steps(run, step), pictures(run, step));
}

const choose = (run, step) => step && change(chosen, { run_id: run.run_id, step });

function summary(run) {
  const facts = [
    `${date(run.submitted_at)} UTC`,
    `mode ${run.mode}`,
    `${fixed(run.temperature_c, 1)} °C`,
    `zenith ${fixed(run.zenith_angle_deg, 0)}°`,
    `for ${run.requester}`,
    run.simulated && "simulated",
  ];
  return h(
    "section.panel.summary",
    { "aria-label": "Run" },
    h(
      "div.head",
      h("h2", runTitle(run)),
      badge(...outcome(run)),
      h("code", { title: "The run's id" }, run.run_id),
      reportLink(run),
    ),
    h("p.about", facts.filter(Boolean).join(" · ")),
    run.moved && h("p.moved", `Moved: ${moves(run.moved).join(" · ")}`),
    Object.values(run.not_applied ?? {}).map((why) => h("p.trouble.caution", sentence(why))),
    run.error &&
      h(
        "p.trouble",
        { class: outcome(run)[0] },
        `${sentence(run.error.message)} ${run.error.advice}`,
      ),
    h(
      "ol.results",
      run.alignments.map((each) => result(run, each)),
      run.contrast && h("li", contrastCurves(run.contrast)),
    ),
  );
}

function result(run, each) {
  const [tone, word] = outcome({ state: each.state, finished_at: true, alignments: [each] });
  const alignment = alignmentOf(each.name);
  return h(
    "li",
    { class: tone },
    h(
      "button.row",
      { title: "Show its last frames", onclick: () => choose(run, lastPictured(run, alignment)) },
      h("b", each.name),
      badge(tone, word),
      h(
        "small",
        `${fixed(each.initial, 3)} → ${fixed(each.residual, 3)} ${each.unit}, tol. ${brief(each.tolerance)}`,
        rotation(each) && `; ${rotation(each)}`,
      ),
    ),
    convergence(readingsOf(run, alignment), each.tolerance),
  );
}

function steps(run, shown) {
  const row = (step) => {
    const cells = [h("small", step.step), h("span", stepTitle(step)), h("small", stepResult(step))];
    if (!step.sensor) return h("div.row", cells, h("small.places", moved(step)));
    return h(
      "button.row",
      { "aria-pressed": step.step === shown?.step, onclick: () => choose(run, step) },
      cells,
    );
  };
  return panel(
    "Steps",
    null,
    run.steps.length
      ? scroller(
          "Steps of the run",
          h(
            "ol",
            run.steps.map((step) => h("li", row(step))),
          ),
        )
      : empty("This run has no steps."),
  );
}

const moved = (step) =>
  Object.entries(step.to)
    .filter(([axis, at]) => at !== step.from[axis])
    .map(([axis, at]) => `${spaced(axis)} ${fixed(step.from[axis], 4)} → ${fixed(at, 4)}`)
    .join("\n");

function stepResult(step) {
  return (
    step.error?.code ?? (step.residual == null ? "" : `${fixed(step.residual, 3)} ${step.unit}`)
  );
}

function pictures(run, step) {
  const whenNone = step ? "Reading the frames…" : "This run took no frames.";
  return framesPanel(framesOf(run, step), whenNone);
}
