// Commissioning, stage by stage, with the picture behind each finding.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { loader } from "../loaded.js";
import { fetchRun, framesOf, hasEnded, knownRun, outcome } from "../runs.js";
import { request } from "../socket.js";
import { change, state } from "../state.js";
import { button, reportLink } from "../widgets/buttons.js";
import { framesPanel } from "../widgets/frames.js";
import { badge, icon } from "../widgets/icons.js";
import { empty, panel, scroller } from "../widgets/panel.js";
import { plot } from "../widgets/plot.js";
import { ago, brief, capital, sentence } from "../wording.js";

const INTRODUCTION =
  "Commissioning measures whatever the configuration leaves out. It pokes the DM, turns the wheels " +
  "and moves every corrector a little, and then puts them all back.";
const chosen = { run_id: null, key: null };

const loadLast = loader(async () => {
  const { runs } = await request("history", { limit: 1, command: "commission" });
  return runs[0] ? fetchRun(runs[0].run_id) : {};
});

export function commissionTab() {
  const current = state.status.run?.command === "commission" ? state.status.run : null;
  const { value: last } = loadLast("last", current?.run_id, state.lastRun?.run_id);
  const run = knownRun((current ?? last)?.run_id) ?? (last?.run_id && !current ? last : null);
  const findings = run?.finding_details ?? [];
  const picked = chosen.run_id === run?.run_id && findings.find((it) => `${it.key}` === chosen.key);
  const shown = picked || (current ? findings.at(-1) : usual(findings));
  return [stages(run, current?.stage, shown), shown ? evidence(run, shown) : nothingYet(current)];
}

/** Every mask is aligned to the pupil's centre, so that is the one to look at. */
const usual = (findings) => findings.find((it) => it.key.at(-1) === "pupil_center") ?? findings[0];

const nothingYet = (current) =>
  panel("Finding", null, empty(current ? "The first finding will appear here." : INTRODUCTION));

function stages(run, stage, shown) {
  const titles = state.described.commissioning_stages;
  const findings = run?.finding_details ?? [];
  const tone = (number) => {
    if (stage) return number < stage.number ? "good" : number === stage.number ? "busy" : "plain";
    return run?.state === "succeeded" ? "good" : "plain";
  };
  const hasRun = run?.state && hasEnded(run);
  return panel(
    "Stages",
    [hasRun && reportLink(run), button(actions.commission())],
    hasRun && h("p.about", badge(...outcome(run)), ` ${ago(run.finished_at)}`),
    hasRun &&
      run.error &&
      h("p.trouble.bad", `${sentence(run.error.message)} None of these findings is in use.`),
    scroller(
      "Stages and findings",
      titles.map((title, index) => {
        const own = findings.filter(({ stages }) => (stages?.length ? stages : [titles[0]]).includes(title));
        return h(
          "article",
          { class: tone(index + 1) },
          h("h3", icon(tone(index + 1)), `${index + 1}. ${capital(title)}`),
          own.map((finding) => row(run, finding, finding === shown)),
          !own.length && tone(index + 1) === "good" && h("small", "This bench needs nothing here."),
        );
      }),
    ),
  );
}

/** As it would be typed in the configuration. */
const nameOf = ({ key }) => key.slice({ devices: 1, alignment: 2 }[key[0]] ?? 0).join(" · ");

function valueOf({ value, sigma, unit }) {
  if (value === null) return "not seen";
  if (value.length === 0) return "none";
  const rounded = JSON.stringify(value, (_, it) => (typeof it === "number" ? +it.toPrecision(4) : it));
  return `${rounded.replaceAll(",", ", ")}${sigma ? ` ± ${brief(sigma, 2)}` : ""} ${unit}`;
}

function row({ run_id }, finding, isShown) {
  return h(
    "button.row",
    { "aria-pressed": isShown, onclick: () => change(chosen, { run_id, key: `${finding.key}` }) },
    h("span", nameOf(finding)),
    h("small", valueOf(finding)),
  );
}

function evidence(run, finding) {
  const step = finding.picture && run.steps.findLast((each) => each.purpose === finding.picture);
  const typed = finding.is_typed ? " The configuration gives a value, and that is the one in use." : "";
  return h(
    "div.evidence",
    panel(
      "Finding",
      null,
      h("p", h("b", nameOf(finding)), `: ${valueOf(finding)}`),
      h("p.about", finding.note + typed),
    ),
    finding.chart
      ? panel("Chart", null, plot(finding.chart))
      : framesPanel(framesOf(run, step), step ? "Reading the picture…" : "It has no picture."),
  );
}
