// <svg-chart>: draws itself at its size in pixels, so that text and marks never stretch.

import { h, patch } from "../dom.js";

customElements.define(
  "svg-chart",
  class extends HTMLElement {
    #shown = null;
    #size = null;
    #resizes = new ResizeObserver(([{ contentRect }]) => {
      this.#size = contentRect;
      this.#draw();
    });

    connectedCallback() {
      this.#resizes.observe(this);
    }

    disconnectedCallback() {
      this.#resizes.disconnect();
    }

    set shown(shown) {
      const isSame = shown.version === this.#shown?.version;
      this.#shown = shown;
      if (!isSame) this.#draw();
    }

    #draw() {
      if (this.#size)
        patch(this, [h("svg", this.#shown.draw(this.#size.width, this.#size.height))]);
    }
  },
);

/** `draw(width, height)` returns SVG elements. It is called again only for a new `version`. */
export const chart = (label, version, draw) =>
  h("svg-chart", { role: "img", "aria-label": label, ".shown": { version, draw } });

export const scale = (low, high, from, to) => (value) =>
  from + ((value - low) / (high - low)) * (to - from);
export const line = (kind, x1, y1, x2, y2) => h("line", { class: kind, x1, y1, x2, y2 });
export const text = (anchor, x, y, words) => h("text", { "text-anchor": anchor, x, y }, words);
export const polyline = (kind, points) => h("polyline", { class: kind, points: points.join(" ") });

/** Round values between two limits, about `count` of them. */
export function ticks(low, high, count, preferredSteps = []) {
  const least = (high - low) / count;
  const unit = preferredSteps.at(-1) ?? 1;
  const decade = unit * 10 ** Math.floor(Math.log10(least / unit));
  const step = [...preferredSteps, ...[1, 2, 5, 10].map((n) => n * decade)].find(
    (each) => each >= least,
  );
  const first = Math.ceil(low / step);
  return Array.from(
    { length: Math.floor(high / step) - first + 1 },
    (_, index) => (first + index) * step,
  );
}
