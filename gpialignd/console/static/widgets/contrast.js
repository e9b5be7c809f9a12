// The raw contrast that a run measured.

import { h } from "../dom.js";
import { list, sentence, spaced } from "../wording.js";
import { plot } from "./plot.js";

const power = (value, digits) => value.toExponential(digits).replaceAll("-", "−");

function caveat({ unlike_mode }) {
  const unlike = Object.entries(unlike_mode).map(([name, at]) => `${spaced(name)} ${at}`);
  return unlike.length ? `, with ${list(unlike)}` : "";
}

/** A caveat that the next curve shares is given only there. */
function inWords(curve, index, curves) {
  const { when, error, mean, mean_sigma } = curve;
  if (error) return `Not measured ${when}: ${sentence(error.message)}`;
  const next = curves[index + 1];
  const isShared = next && !next.error && caveat(next) === caveat(curve);
  const label = when === "now" ? "Mean" : `Mean ${when}`;
  return `${label} ${power(mean, 1)} ± ${power(mean_sigma, 0)}${isShared ? "" : caveat(curve)}`;
}

export function contrastCurves(curves) {
  const series = Object.fromEntries(
    curves.map((each) => [
      curves.length > 1 ? each.when : "",
      each.separations_lod.map((lod, index) => [lod, each.contrasts[index]]),
    ]),
  );
  return h(
    "div.curves",
    h("p", { title: "From 4 to 12 λ/D, or as far as the frame reaches" }, curves.map(inWords).join(" · ")),
    plot({ x_label: "λ/D", y_label: "", series, is_joined: true, isLog: true }),
  );
}
