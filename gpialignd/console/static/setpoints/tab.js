// A mode's set points: applying them, rolling them back, and how they drift.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { loader } from "../loaded.js";
import { notify } from "../notices.js";
import { alignmentOf } from "../runs.js";
import { request } from "../socket.js";
import { change, state } from "../state.js";
import { button } from "../widgets/buttons.js";
import { empty, panel, scroller } from "../widgets/panel.js";
import { menu, twice } from "../widgets/picker.js";
import { ago, brief, capital, date, fixed, list, own, sentence, spaced } from "../wording.js";
import { plots } from "./plots.js";

const SHOWN_POINTS = 1000;
const view = { mode: null, sequence: null, fits: 0, since: "" };

const load = loader(async (mode) => {
  const replies = await Promise.all([
    request("set_points", { mode, limit: SHOWN_POINTS }),
    request("drift_models", { mode }),
  ]);
  return { ...replies[0], fits: replies[1] };
});

export function setPointsTab() {
  const mode = view.mode ?? state.status.mode;
  const { value: stored, error } = load(mode, state.events.at(-1), view.fits);
  const modes = menu("Mode shown", state.described.modes.map(twice), mode, (chosen) =>
    change(view, { mode: chosen }),
  );
  const current =
    stored &&
    scroller(
      "Correctors",
      Object.entries(stored.current).map(([name, point]) =>
        corrector(name, point, mode, stored.stale[name]),
      ),
    );
  return [
    panel("Current", h("label", "of mode ", modes), current ?? empty(error ?? "Reading the archive…")),
    stored && drift(stored),
  ];
}

function corrector(name, point, mode, whyStale) {
  if (!point)
    return h("article", h("div.head", h("h3", spaced(name)), h("small", "no set point yet")));
  const rollBack = afterwards(actions.rollBack(name, mode), ({ current }) =>
    notify(
      "plain",
      `The set point of ${date(current.time)} is current again. Apply it to move there.`,
    ),
  );
  const { devices } = state.status;
  return h(
    "article",
    h(
      "div.head",
      h("h3", spaced(name)),
      button(actions.applySetPoint(name, mode), { text: "Apply" }),
      button(rollBack, { text: "Roll back" }),
    ),
    whyStale && h("p.about", sentence(whyStale)),
    h(
      "table",
      h(
        "tr",
        h("th", { title: `${date(point.time)} UTC` }, ago(point.time)),
        h("th.number", "set point"),
        h("th.number", "now"),
      ),
      Object.entries(point.axes).map(([axis, at]) =>
        h(
          "tr",
          h("td", spaced(axis)),
          h("td.number", fixed(at, 3)),
          h("td.number", fixed(devices[axis]?.position, 3)),
        ),
      ),
    ),
  );
}

function afterwards(action, then) {
  return { ...action, perform: () => action.perform().then((result) => result && then(result)) };
}

function reportFit({ models, refused, poor }) {
  change(view, { fits: view.fits + 1 });
  const [names, [why]] = [Object.keys(refused), Object.values(refused)];
  const others = why ? ` Could not fit ${list(names)}. For ${names[0]}: ${why}.` : "";
  const doubt = Object.keys(poor).length ? ` Too poor to track: ${list(Object.keys(poor))}.` : "";
  notify(
    others || doubt ? "caution" : "plain",
    `Fitted ${list(models.map((each) => each.sequence))}.${doubt}${others}`,
  );
}

function sinceField() {
  return h(
    "label",
    { title: "Fits only the set points made since then. Empty takes them all." },
    "from ",
    h("input", {
      type: "datetime-local",
      step: 1,
      max: "9999-12-31T00:00",
      "aria-label": "Fit from (UTC)",
      ".defaultValue": view.since,
      onchange: ({ target }) => change(view, { since: target.value }),
    }),
    " UTC",
  );
}

/** Why tracking will not follow this sequence's model. */
function flag({ poor, stale }, sequence) {
  const [isPoor, isStale] = [own(poor, sequence), own(stale, sequence)];
  const advice = "If the bench has changed, fit again from a later date.";
  if (isPoor) return h("p.trouble.bad", `Poor fit. ${capital(sentence(isPoor))} ${advice}`);
  return isStale && h("p.trouble.caution", `The model no longer holds: ${sentence(isStale)}`);
}

function drift({ mode, set_points, fits }) {
  const { sequences, correctors } = state.described;
  const sequence = view.sequence ?? sequences.all.runs[0];
  const axes = correctors[sequences[sequence].corrector];
  const points = set_points.filter(
    (point) =>
      alignmentOf(point.sequence) === alignmentOf(sequence) &&
      axes.every((axis) => axis in point.axes),
  );
  const fit = fits.models.find((each) => each.sequence === sequence);
  const listed = (name) => [name, own(fits.poor, name) ? `${name} (poor fit)` : name];
  const tools = [
    menu("Alignment", sequences.all.runs.map(listed), sequence, (chosen) =>
      change(view, { sequence: chosen }),
    ),
    button(afterwards(actions.fitDrift(mode, view.since ? `${view.since}Z` : null), reportFit)),
    sinceField(),
    button(actions.track(mode)),
  ];
  if (!points.length)
    return panel(
      "Drift",
      tools,
      empty(`Each alignment of ${sequence} in mode ${mode} will leave a set point here.`),
    );
  const about = fit
    ? `Fitted ${ago(fit.fitted_at)} to ${fit.model.points} points, with terms ${fit.model.terms.join(", ")}. ` +
      `Cross-validated error ${fixed(fit.model.cross_validated_error, 3)} ${fit.unit}, tolerance ${brief(fit.tolerance)}.`
    : "No model yet. Align over a range of temperatures and zenith angles, then fit the drift.";
  return panel(
    "Drift",
    tools,
    h("p.about", about),
    flag(fits, sequence),
    plots(axes, points, fit?.model),
    h(
      "p.legend",
      h("span.dot", "set point"),
      h("span.ring", "rolled back"),
      fit && h("span.curve", "model"),
    ),
  );
}
