// <dm-map>: what is on the deformable mirror beyond its flat, y upward.

import { h } from "../dom.js";

const [UP, DOWN, LEVEL] = [
  [230, 159, 0],
  [86, 180, 233],
  [38, 48, 63],
];

customElements.define(
  "dm-map",
  class extends HTMLElement {
    #canvas = document.createElement("canvas");
    #poke;

    connectedCallback() {
      this.append(this.#canvas);
    }

    set shown({
      poke,
      device: {
        actuators: [columns, rows],
        pupil_center,
        pupil_diameter_actuators,
      },
    }) {
      if (poke === this.#poke) return;
      // Until the bench is commissioned, the whole mirror is drawn.
      const [midX, midY] = pupil_center ?? [0, 0];
      const radius = pupil_center && pupil_diameter_actuators ? pupil_diameter_actuators / 2 : Infinity;
      this.#poke = poke;
      const [image, peak] = [new ImageData(columns, rows), peakUm(poke) || 1];
      for (let y = 0; y < rows; y++) {
        for (let x = 0; x < columns; x++) {
          const height = (poke?.pixels[y * columns + x] ?? 0) / peak;
          const colour = LEVEL.map(
            (level, index) => level + Math.abs(height) * ((height > 0 ? UP : DOWN)[index] - level),
          );
          const isLit = Math.hypot(x - midX, y - midY) <= radius;
          image.data.set(
            [...colour, isLit || height ? 255 : 0],
            4 * ((rows - 1 - y) * columns + x),
          );
        }
      }
      Object.assign(this.#canvas, { width: columns, height: rows })
        .getContext("2d")
        .putImageData(image, 0, 0);
    }
  },
);

export const peakUm = (poke) =>
  poke?.pixels.reduce((peak, each) => Math.max(peak, Math.abs(each)), 0) ?? 0;

export function dmMap(device, poke) {
  return h("dm-map", {
    role: "img",
    "aria-label": "The DM's shape",
    title: "Orange is up, blue is down.",
    ".shown": { device, poke },
  });
}
