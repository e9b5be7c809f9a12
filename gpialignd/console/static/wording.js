// Numbers, times and runs as text.

import { now } from "./state.js";

const ALIGNMENTS = {
  "telescope-pupil": "Telescope pupil",
  "ao-wfs": "AO sensor",
  apodizer: "Apodizer",
  lyot: "Lyot stop",
  star: "Star on mask",
  focus: "Focus",
  "focal-mask": "Focal-plane mask",
};
const VIEWS = {
  unpoked: "DM flat",
  waves: "spots from the DM",
  tilts: "leak as the DM tilts",
  near_scan: "near scan",
  wide_scan: "wide scan",
  poked: "effect of the pokes",
  flood: "flood light",
  unmasked: "mask out",
};
const LIST = new Intl.ListFormat("en-GB");
const SPANS = [
  [172800, 86400, "days"],
  [3600, 3600, "h"],
  [60, 60, "min"],
  [0, 1, "s"],
];

/** A site chooses its sequences' names, and one may be that of any object's property. */
export const own = (table, name) => (Object.hasOwn(table, name) ? table[name] : undefined);
export const alignmentTitle = (name) => own(ALIGNMENTS, name) ?? name;
export const viewTitle = (name) => VIEWS[name] ?? name;
export const spaced = (name) => name.replaceAll("_", " ");
export const capital = (text) => text.replace(/^[a-z]/, (first) => first.toUpperCase());
export const sentence = (text) => (/[.?]$/.test(text) ? text : `${text}.`);
export const fixed = (value, digits) =>
  value == null ? "–" : value.toFixed(digits).replace("-", "−");
export const brief = (value, digits = 5) =>
  `${Number(value.toPrecision(digits))}`.replace("-", "−");
export const clock = (time) => new Date(time).toISOString().slice(11, 19);
export const date = (time) => `${time.slice(0, 10)} ${clock(time)}`;
export const list = (names) => LIST.format(names);
export const ageS = (time) => Math.max(0, (now() - Date.parse(time)) / 1000);

function span(seconds) {
  const [, size, unit] = SPANS.find(([from]) => seconds >= from);
  return `${Math.floor(seconds / size)} ${unit}`;
}

export const ago = (time) => `${span(ageS(time))} ago`;

/** Of a step, a result or a status row. It is empty unless a rotation is measured or wanted. */
export function rotation({ rotation_deg, rotation_sigma_deg, rotation_tolerance_deg }) {
  if (rotation_deg == null && rotation_tolerance_deg == null) return "";
  const value =
    rotation_deg == null ? "–" : `${fixed(rotation_deg, 3)} ± ${fixed(rotation_sigma_deg, 3)}°`;
  const limit = rotation_tolerance_deg == null ? "" : `, tol. ${brief(rotation_tolerance_deg)}°`;
  return `rotation ${value}${limit}`;
}

export function runTitle({ command, sequence, args }) {
  if (command === "set_mode") return `Set mode ${args.mode}`;
  if (command === "select") return `Set ${args.selector} to ${args.position}`;
  if (command === "move_axis")
    return `Move ${args.axis} ${args.by == null ? `to ${brief(args.to)}` : `by ${brief(args.by)}`}`;
  const verb = command === "run" ? (args.measure_only ? "measure" : "align") : spaced(command);
  return capital([verb, sequence ?? args.corrector ?? args.camera].filter(Boolean).join(" "));
}

/** Each entry of a run's `moved`. */
export function moves(moved = {}) {
  const place = (at) => (typeof at === "number" ? brief(at) : (at ?? "no known position"));
  return Object.entries(moved).map(([name, { from, to, unit }]) =>
    `${spaced(name)} ${place(from)} → ${place(to)} ${unit}`.trim(),
  );
}

export function stepTitle(step) {
  if (step.kind === "expose") return step.purpose ?? `expose ${step.sensor}`;
  const what =
    step.kind === "move" ? `move ${step.corrector ?? Object.keys(step.to)}` : step.measurement;
  return `${what} (${step.purpose})`;
}
