// <frame-view>: one picture, y upward, with its fit, zoom, and the value under the cursor.

import { h, patch } from "../dom.js";
import { brief } from "../wording.js";
import { drawOverlay, outline } from "./overlay.js";
import { toCanvas } from "./stretch.js";

const MAX_ZOOM = 32;
const ZOOM_STEP = 1.4;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

customElements.define(
  "frame-view",
  class extends HTMLElement {
    #shown = {};
    #picture = null;
    #size = null;
    #zoom = 1;
    /** In the frame's pixels, as is the cursor. */
    #center = null;
    #cursor = null;
    #resizes = new ResizeObserver(([{ contentRect }]) => {
      this.#size = contentRect;
      this.#paint();
    });

    connectedCallback() {
      this.#describe();
      this.#resizes.observe(this.#canvas);
    }

    disconnectedCallback() {
      this.#resizes.disconnect();
    }

    /** `{title, image, stretch, withFit}` */
    set shown(shown) {
      const old = this.#shown;
      if (Object.keys(shown).every((key) => shown[key] === old[key])) return;
      this.#shown = shown;
      this.#picture = toCanvas(shown.image, shown.stretch);
      if (`${old.image?.shape}` !== `${shown.image.shape}`)
        [this.#zoom, this.#center, this.#cursor] = [1, this.#middle, null];
      this.#paint();
    }

    get #canvas() {
      return this.querySelector("canvas");
    }

    get #extent() {
      return this.#shown.image.shape.toReversed();
    }

    get #middle() {
      return this.#extent.map((length) => (length - 1) / 2);
    }

    get #scale() {
      const [columns, rows] = this.#extent;
      return this.#zoom * Math.min(this.#size.width / columns, this.#size.height / rows);
    }

    #toCanvas([x, y]) {
      const [{ width, height }, [midX, midY]] = [this.#size, this.#center];
      return [width / 2 + (x - midX) * this.#scale, height / 2 - (y - midY) * this.#scale];
    }

    #toFrame({ offsetX, offsetY }) {
      const [{ width, height }, [midX, midY]] = [this.#size, this.#center];
      return [
        midX + (offsetX - width / 2) / this.#scale,
        midY - (offsetY - height / 2) / this.#scale,
      ];
    }

    #inside(point) {
      return point.map((value, axis) => clamp(value, 0, this.#extent[axis] - 1));
    }

    #zoomBy(factor, about = this.#center) {
      const zoom = clamp(this.#zoom * factor, 1, MAX_ZOOM);
      const kept = about.map(
        (value, axis) => value + ((this.#center[axis] - value) * this.#zoom) / zoom,
      );
      [this.#zoom, this.#center] = [zoom, zoom === 1 ? this.#middle : this.#inside(kept)];
      this.#paint();
    }

    #point(event) {
      if (event.buttons && this.#zoom > 1) {
        const [x, y] = this.#center;
        this.#center = this.#inside([
          x - event.movementX / this.#scale,
          y + event.movementY / this.#scale,
        ]);
      }
      const pixel = this.#toFrame(event).map(Math.round);
      this.#setCursor(`${this.#inside(pixel)}` === `${pixel}` ? pixel : null);
    }

    #press(event) {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      const factor = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP, 0: 0 }[event.key];
      if (factor !== undefined) this.#zoomBy(factor, this.#cursor ?? this.#center);
      if (!ARROWS[event.key]) return;
      event.preventDefault();
      const from = this.#cursor ?? this.#center.map(Math.round);
      const to = this.#inside(
        from.map((value, axis) => value + ARROWS[event.key][axis] * (event.shiftKey ? 10 : 1)),
      );
      if (this.#zoom > 1) this.#center = to;
      this.#setCursor(to);
    }

    #setCursor(cursor) {
      this.#cursor = cursor;
      this.#paint();
    }

    #readout() {
      const { low, high } = this.#picture;
      if (!this.#cursor)
        return `${this.#extent.join(" × ")} px · greys ${brief(low, 3)} to ${brief(high, 3)}`;
      const [x, y] = this.#cursor;
      const value = this.#shown.image.pixels[y * this.#extent[0] + x];
      return `x ${x}, y ${y}: ${Number.isFinite(value) ? brief(value) : "no data"}`;
    }

    #describe() {
      const { title } = this.#shown;
      const zoomer = (label, text, factor) =>
        h("button", { "aria-label": label, onclick: () => this.#zoomBy(factor) }, text);
      patch(this, [
        h(
          "div.caption",
          h("b", { title }, title),
          h(
            "div.choice",
            zoomer("Zoom out", "−", 1 / ZOOM_STEP),
            zoomer("Show the whole frame", `${this.#zoom.toFixed(1)}×`, 0),
            zoomer("Zoom in", "+", ZOOM_STEP),
          ),
        ),
        h("canvas", {
          tabindex: 0,
          role: "img",
          "aria-label": `${title}. Arrows move the cursor; plus, minus and 0 zoom.`,
          onpointermove: (event) => this.#point(event),
          onpointerleave: () => this.#setCursor(null),
          onblur: () => this.#setCursor(null),
          onkeydown: (event) => this.#press(event),
          onwheel: (event) => {
            event.preventDefault();
            this.#zoomBy(ZOOM_STEP ** -Math.sign(event.deltaY), this.#toFrame(event));
          },
        }),
        h("p.readout", this.#readout()),
      ]);
    }

    #paint() {
      if (!this.#size?.width) return;
      this.#describe();
      const [canvas, scale, { image, withFit }] = [this.#canvas, this.#scale, this.#shown];
      const [width, height] = [this.#size.width, this.#size.height].map((each) =>
        Math.round(each * devicePixelRatio),
      );
      if (canvas.width !== width || canvas.height !== height)
        Object.assign(canvas, { width, height });
      const pen = canvas.getContext("2d");
      pen.reset();
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.save();
      pen.imageSmoothingEnabled = scale < 1.5; // Pixels too small to see would only alias.
      pen.transform(scale, 0, 0, -scale, ...this.#toCanvas([-0.5, -0.5]));
      pen.drawImage(this.#picture.canvas, 0, 0);
      pen.restore();
      if (withFit) drawOverlay(pen, image.overlay, (point) => this.#toCanvas(point), scale);
      if (this.#cursor) {
        const [[x, y], side] = [this.#toCanvas(this.#cursor), Math.max(scale, 5)];
        outline(
          pen,
          new Path2D(`M${x - side / 2} ${y - side / 2}h${side}v${side}h${-side}z`),
          "#fff",
        );
      }
    }
  },
);
