// The raw contrast that a run measured.

import { h } from "../dom.js";
import { list, sentence, spaced } from "../wording.js";
import { plot } from "./plot.js";

const power = (value, digits) => value.toExponential(digits).replaceAll("-", "−");

function inWords({ when, error, mean, mean_sigma, unlike_mode }) {
  const label = when === "now" ? "Mean" : `Mean ${when}`;
  if (error) return `Not measured ${when}: ${sentence(error.message)}`;
  const unlike = Object.entries(unlike_mode).map(([name, at]) => `${spaced(name)} ${at}`);
  const caveat = unlike.length ? `, with ${list(unlike)}` : "";
  return `${label} ${power(mean, 1)} ± ${power(mean_sigma, 0)}${caveat}`;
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
    h("p", { title: "From 4 to 12 λ/D, or as far as the frame reaches" }, curves.map(inWords).join("; ")),
    plot({ x_label: "λ/D", y_label: "", series, is_joined: true, isLog: true }),
  );
}
