// Each axis's set points against time, temperature and zenith angle, with the fitted model.

import { h } from "../dom.js";
import { state } from "../state.js";
import { chart, line, polyline, scale, text, ticks } from "../widgets/chart.js";
import { brief, fixed, spaced } from "../wording.js";
import { predict } from "./model.js";

const MARGIN = { left: 46, right: 10, top: 6, bottom: 17 };
const CURVE_POINTS = 24;
const [MINUTE_MS, DAY_MS] = [60e3, 86400e3];
const TIME_STEPS_MS = [1 / 12, 0.25, 0.5, 1, 2, 5, 15, 30, 60, 120, 180, 360, 720, 1440].map(
  (minutes) => minutes * MINUTE_MS,
);
const RANGES = { temperature_c: "temperature_range_c", zenith_angle_deg: "zenith_range_deg" };

const hasWeather = (point) => point.temperature_c != null && point.zenith_angle_deg != null;

/** The middle of the fitted conditions. */
function reference(model) {
  return Object.fromEntries(
    Object.entries(RANGES).map(([quantity, range]) => [
      quantity,
      (model[range][0] + model[range][1]) / 2,
    ]),
  );
}

export function plots(axes, points, model) {
  const middle = model && reference(model);
  const headings = [
    "Time (UTC)",
    `Temperature (°C)${model ? `, at zenith ${fixed(middle.zenith_angle_deg, 0)}°` : ""}`,
    `Zenith angle (°)${model ? `, at ${fixed(middle.temperature_c, 1)} °C` : ""}`,
  ];
  return h(
    "div.plots",
    h("span"),
    headings.map((heading) => h("h3", heading)),
    axes.map((axis) => [
      h("h3.axis", spaced(axis), h("small", state.status.devices[axis]?.unit)),
      plot(`${axis} against time`, againstTime(axis, points, model), true),
      Object.keys(RANGES).map((quantity) =>
        plot(`${axis} against ${quantity}`, against(quantity, axis, points, model)),
      ),
    ]),
  );
}

function againstTime(axis, points, model) {
  const modelled = model ? points.filter(hasWeather) : [];
  return {
    dots: points.map((point) => [Date.parse(point.time), point.axes[axis], point]),
    curve: modelled.map((point) => [Date.parse(point.time), predict(model, axis, point)]),
  };
}

/** With a model, the other quantity's effect is taken out, so that the points can meet the curve. */
function against(quantity, axis, points, model) {
  const usable = points.filter((point) => (model ? hasWeather(point) : point[quantity] != null));
  if (!model)
    return { dots: usable.map((point) => [point[quantity], point.axes[axis], point]), curve: [] };
  const along = (value) => predict(model, axis, { ...reference(model), [quantity]: value });
  const sample = scale(0, CURVE_POINTS - 1, ...model[RANGES[quantity]]);
  return {
    dots: usable.map((point) => [
      point[quantity],
      point.axes[axis] - predict(model, axis, point) + along(point[quantity]),
      point,
    ]),
    curve: Array.from({ length: CURVE_POINTS }, (_, index) => [
      sample(index),
      along(sample(index)),
    ]),
  };
}

function range(values, leastSpan) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const pad = Math.max((high - low) * 0.06, (leastSpan - (high - low)) / 2);
  return [low - pad, high + pad];
}

function timeLabel(ms, spanMs) {
  const [from, to] = spanMs > 2 * DAY_MS ? [5, 10] : [11, spanMs > 5 * MINUTE_MS ? 16 : 19];
  return new Date(ms).toISOString().slice(from, to);
}

function plot(label, { dots, curve }, isTime = false) {
  return chart(
    label,
    `${label} ${dots.map(([x, y, point]) => [x, y, point.withdrawn])} ${curve}`,
    (width, height) => {
      if (!dots.length) return text("middle", width / 2, height / 2, "not recorded");
      const [left, right, top, bottom] = [
        MARGIN.left,
        width - MARGIN.right,
        MARGIN.top,
        height - MARGIN.bottom,
      ];
      const xs = range(
        [...dots, ...curve].map(([x]) => x),
        isTime ? 10e3 : 1,
      );
      const ys = range(
        [...dots, ...curve].map(([, y]) => y),
        0.01,
      );
      const [x, y] = [scale(...xs, left, right), scale(...ys, bottom, top)];
      return [
        h("rect.field", { x: left, y: top, width: right - left, height: bottom - top }),
        ticks(...ys, Math.max(5, height / 40)).map((at) => [
          line("grid", left, y(at), right, y(at)),
          text("end", left - 5, y(at) + 3, brief(at)),
        ]),
        (isTime ? ticks(...xs, width / 65, TIME_STEPS_MS) : ticks(...xs, width / 50)).map((at) => [
          line("grid", x(at), top, x(at), bottom),
          text("middle", x(at), height - 4, isTime ? timeLabel(at, xs[1] - xs[0]) : brief(at)),
        ]),
        polyline(
          "model",
          curve.map(([at, value]) => [x(at), y(value)]),
        ),
        dots.map(([at, value, point]) =>
          h(
            "circle.point",
            { class: point.withdrawn && "withdrawn", cx: x(at), cy: y(value), r: 3 },
            h("title", point.time),
          ),
        ),
      ];
    },
  );
}
