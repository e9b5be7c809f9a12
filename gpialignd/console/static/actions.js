// Each thing that an operator can press, described once for every place that offers it.

import { send } from "./commands.js";
import { state } from "./state.js";

const DOWN = ["fault", "parked"];
const BUSY = ["running", "paused"];

function action(label, command, args, more = {}) {
  return {
    label,
    id: JSON.stringify([command, args]),
    perform: () => send(command, args),
    ...more,
  };
}

export const align = (sequence) =>
  action(`Align ${sequence}`, "run", { sequence }, { unless: DOWN });

export const measure = (sequence) =>
  action(
    `Measure ${sequence}`,
    "run",
    { sequence, measure_only: true },
    {
      unless: DOWN,
      hint: "Measures only: no mirror or stage moves.",
    },
  );

export const calibrate = (sequence) =>
  action(
    `Calibrate ${sequence}`,
    "calibrate",
    { sequence },
    {
      unless: DOWN,
      hint: "Measures again how the corrector responds.",
    },
  );

export const setMode = (mode) =>
  action(
    `Set mode ${mode}`,
    "set_mode",
    { mode },
    { unless: DOWN, hint: "Puts its masks in and applies its set points. Tracking stops." },
  );

export const select = (selector, position) =>
  action(
    `Set ${selector} to ${position}`,
    "select",
    { selector, position },
    { unless: [...DOWN, ...BUSY] },
  );

export const commission = () =>
  action(
    "Start commissioning",
    "commission",
    {},
    { unless: DOWN, confirm: true, hint: "Pokes the DM, and moves every wheel and corrector." },
  );

export const contrast = () =>
  action("Measure the contrast", "contrast", {}, { unless: DOWN, hint: "Moves no corrector." });

export const liveView = (view) => action("Start the live view", "live_view", view, { unless: DOWN });
export const stopLiveView = () => action("Stop the live view", "live_view", {});

export const pause = () => action("Pause", "pause", {}, { hint: "Holds the run after this step." });
export const resume = () => action("Resume", "resume", {});
export const flatten = () => action("Flatten the DM", "flatten", {}, { unless: BUSY });
export const init = () => action("Initialise", "init", {}, { unless: ["fault"] });

export const reset = () =>
  action(
    "Reset",
    "reset",
    {},
    { unless: BUSY, hint: "Reconnects every device, and flattens the DM." },
  );

export const putBack = () =>
  action(
    "Put back",
    "put_back",
    {},
    { unless: [...DOWN, ...BUSY], hint: "Restores the masks, light and mirrors that a run found." },
  );

export const park = () =>
  action("Park", "park", {}, { confirm: true, hint: "Lights off, and no work until initialised." });

export const nudge = (axis, by) =>
  action(
    `Move ${axis} by ${by}`,
    "move_axis",
    { axis, by },
    { unless: [...DOWN, ...BUSY], repeats: true },
  );

export const applySetPoint = (corrector, mode) =>
  action(
    `Apply the set point of ${corrector}`,
    "apply_set_points",
    { corrector, mode },
    {
      unless: [...DOWN, ...BUSY],
      confirm: true,
      hint: "Moves there, without measuring.",
    },
  );

export const rollBack = (corrector, mode) =>
  action(
    `Roll back ${corrector}`,
    "roll_back",
    { corrector, mode },
    {
      confirm: true,
      hint: "Makes the set point before this one current. Moves nothing.",
    },
  );

export const fitDrift = (mode, since) => action("Fit drift", "fit_drift", { mode, since });

export function track(mode) {
  const on = !state.status.tracking;
  return action(
    on ? "Start tracking" : "Stop tracking",
    "track",
    { on, mode },
    {
      unless: on ? DOWN : [],
      hint: "Follows the drift models, open loop, while idle.",
    },
  );
}
