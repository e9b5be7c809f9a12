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
  const peak = peakUm(state.poke);
  const shape = peak
    ? `poked ${fixed(peak, 2)} µm`
    : (state.poke ?? state.status.dm).poked
      ? "DM not flat"
      : "DM flat";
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
      h("figure", dmMap(dm, state.poke), h("figcaption", shape)),
      h(
        "dl",
        devices
          .filter(([, device]) => device.kind === "selector")
          .map(([name, device]) => [h("dt", spaced(name)), h("dd", selector(name, device))]),
      ),
    ),
  );
}

function selector(name, { position, positions }) {
  const now = position ?? (state.status.run ? "moving" : "unknown");
  return picker(name, positions, now, (chosen) => actions.select(name, chosen));
}
