// Series of points on two labelled axes.

import { h } from "../dom.js";
import { brief } from "../wording.js";
import { chart, line, polyline, scale, text, ticks } from "./chart.js";

const MARGIN = { left: 46, right: 8, top: 16, bottom: 30 };
const COLOURS = 4;

function range(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const room = (high - low || Math.abs(high) || 1) / 15;
  return [low - room, high + room];
}

/** `series` maps each name to its [x, y] points. With `isLog`, those at or below zero are left out. */
export function plot({ x_label, y_label, series, is_joined, isLog = false }) {
  const drawn = Object.entries(series).map(([name, points]) => [
    name,
    points.map(([x, y]) => [x, isLog ? Math.log10(y) : y]).filter(([, y]) => Number.isFinite(y)),
  ]);
  const all = drawn.flatMap(([, points]) => points);
  return chart(`${y_label} against ${x_label}`, JSON.stringify(series), (width, height) => {
    if (!all.length || height < MARGIN.top + MARGIN.bottom + 10) return [];
    const [left, right] = [MARGIN.left, width - MARGIN.right];
    const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
    const [xs, ys] = [0, 1].map((axis) => range(all.map((point) => point[axis])));
    if (isLog) [ys[0], ys[1]] = [Math.floor(ys[0]), Math.ceil(ys[1])];
    const [x, y] = [scale(...xs, left, right), scale(...ys, bottom, top)];
    const rows = Math.max(2, (bottom - top) / 30);
    return [
      ticks(...ys, rows, isLog ? [1] : []).map((each) => [
        line("grid", left, y(each), right, y(each)),
        text("end", left - 5, y(each) + 3, isLog ? `1e${brief(each)}` : brief(each)),
      ]),
      ticks(...xs, (right - left) / 60).map((each) =>
        text("middle", x(each), bottom + 13, brief(each)),
      ),
      text("middle", (left + right) / 2, height - 3, x_label),
      text("start", 0, 9, y_label),
      drawn.map(([name, points], index) => {
        const places = points.map((point) => [x(point[0]), y(point[1])]);
        return h(
          `g.series.series-${index % COLOURS}`,
          is_joined && polyline("trace", places),
          places.map(([cx, cy]) => h("circle.point", { cx, cy, r: 2 })),
          text("end", right, 9 + 13 * index, name),
        );
      }),
    ];
  });
}
