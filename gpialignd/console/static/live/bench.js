// The DM's shape, and what is in the beam.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { state } from "../state.js";
import { button } from "../widgets/buttons.js";
import { panel } from "../widgets/panel.js";
import { picker } from "../widgets/picker.js";
import { fixed, spaced } from "../wording.js";
import { dmMap, peakUm } from "./dm-map.js";

export function bench() {
  const devices = Object.entries(state.status.devices);
  const [, dm] = devices.find(([, device]) => device.kind === "dm");
  const parking = state.status.state === "parked" ? actions.init() : actions.park();
  return panel(
    "Bench",
    [
      state.status.out_of_place.length > 0 && button(actions.putBack()),
      button(actions.reset()),
      button(parking),
    ],
    h(
      "div.contents",
      h("figure", dmMap(dm, state.poke), h("figcaption", shape())),
      h(
        "dl",
        devices
          .filter(([, device]) => device.kind === "selector")
          .map(([name, device]) => [h("dt", { title: name }, spaced(name)), h("dd", selector(name, device))]),
      ),
    ),
  );
}

function shape() {
  const { dm, live_view, run } = state.status;
  if (live_view?.poked && !run) return "being poked";
  const peak = peakUm(state.poke);
  if (peak) return `poked ${fixed(peak, 2)} µm`;
  return (state.poke ?? dm).poked ? "DM not flat" : "DM flat";
}

function selector(name, { position, positions }) {
  const now = position ?? (state.status.run ? "moving" : "unknown");
  return picker(name, positions, now, (chosen) => actions.select(name, chosen));
}
