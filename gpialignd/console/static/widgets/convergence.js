// The residual after each correction, on a log scale, against the tolerance.

import { h } from "../dom.js";
import { alignmentOf } from "../runs.js";
import { brief, fixed } from "../wording.js";
import { chart, line, polyline, scale, text } from "./chart.js";

const LABELS = {
  initial: "start",
  confirmation: "confirm",
  check: "check",
  "measure only": "measured",
};
const SHORT = { start: "0", confirm: "conf", check: "chk" };
const MARGIN = { left: 36, right: 2, top: 5, bottom: 15 };
const LABEL_WIDTH = 44;

/** As [label, step]. Of readings with no correction between them, the last one counts. */
export function readingsOf(run, alignment) {
  const readings = new Map();
  let corrections = 0;
  for (const step of run?.steps ?? []) {
    if (alignmentOf(step.sequence) !== alignment) continue;
    if (step.purpose === "correction") corrections += 1;
    if (step.residual == null || ["calibration", "hold"].includes(step.purpose)) continue;
    readings.set(LABELS[step.purpose] ?? `${corrections || "start"}`, step);
  }
  return [...readings];
}

export function convergence(readings, tolerance) {
  const residuals = readings.map(([, step]) => step.residual);
  const summary = `Convergence: ${residuals.map((each) => fixed(each, 3)).join(", ") || "no readings"}`;
  const low = Math.max(
    tolerance / 2000,
    Math.min(tolerance / 20, ...residuals.map((each) => each / 2)),
  );
  const high = Math.max(tolerance * 5, ...residuals.map((each) => each * 2));
  return chart(
    summary,
    `${tolerance} ${readings.map(([, step]) => step.time)}`,
    (width, height) => {
      const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
      const logY = scale(Math.log(low), Math.log(high), bottom, MARGIN.top);
      const y = (value) => logY(Math.log(Math.max(value, low)));
      const x = scale(-0.5, Math.max(readings.length, 1) - 0.5, left, right);
      const hasRoom = x(1) - x(0) >= LABEL_WIDTH;
      const decades = [0.001, 0.01, 0.1, 1, 10].filter(
        (each) => each > low && each < high && Math.abs(y(each) - y(tolerance)) > 11,
      );
      return [
        h("rect.within", {
          x: left,
          y: y(tolerance),
          width: right - left,
          height: bottom - y(tolerance),
        }),
        decades.map((each) => [
          line("grid", left, y(each), right, y(each)),
          text("end", left - 5, y(each) + 3, brief(each)),
        ]),
        line("limit", left, y(tolerance), right, y(tolerance)),
        h("g.strong", text("end", left - 5, y(tolerance) + 3, brief(tolerance))),
        polyline(
          "trace",
          residuals.map((each, index) => [x(index), y(each)]),
        ),
        readings.map(([label, { residual, sigma }], index) => [
          line("trace", x(index), y(residual - sigma), x(index), y(residual + sigma)),
          h(
            "circle.point",
            { cx: x(index), cy: y(residual), r: 3 },
            h("title", `${label}: ${fixed(residual, 4)} ± ${fixed(sigma, 4)}`),
          ),
          text("middle", x(index), height - 3, hasRoom ? label : (SHORT[label] ?? label)),
        ]),
      ];
    },
  );
}
