// Turns pixel values into greys.

export const STRETCHES = { auto: "Auto", linear: "Linear", asinh: "Asinh", full: "Min–max" };

const SAMPLES = 6000;
const UNDEFINED = 0xff2e2016; // As the bytes of a pixel: alpha, blue, green, red.
/** A frame whose peak stands this many times above its typical spread needs a compressed stretch. */
const PEAKED = 12;
const LEVELS = 4096;

/** Percentiles, so that hot pixels set neither end, except in "full". */
function limits(pixels, stretch) {
  const stride = stretch === "full" ? 1 : Math.floor(pixels.length / SAMPLES) | 1;
  const sample = [];
  for (let index = 0; index < pixels.length; index += stride) {
    if (Number.isFinite(pixels[index])) sample.push(pixels[index]);
  }
  const sorted = Float32Array.from(sample).sort();
  const at = (fraction) => sorted[Math.round(fraction * (sorted.length - 1))] ?? 0;
  if (stretch === "full") return { low: at(0), high: at(1), isPeaked: false };
  const [typical, spread] = [at(0.5), at(0.9) - at(0.5)];
  const isPeaked = at(0.999) - typical > PEAKED * spread && Math.abs(typical) < PEAKED * spread;
  return { low: at(0.001), high: Math.max(at(0.999), typical + (at(0.01) < -spread ? 5 * spread : 0)), isPeaked };
}

/** The frame as a canvas, row 0 at the top, and the values that became black and white. */
export function toCanvas({ pixels, shape: [height, width] }, stretch) {
  const { low, high, isPeaked } = limits(pixels, stretch);
  const isCompressed = stretch === "asinh" || (stretch === "auto" && isPeaked);
  const greys = new Uint32Array(LEVELS).map((_, level) => {
    const fraction = level / (LEVELS - 1);
    return 0xff000000 + 0x010101 * Math.round(235 * (isCompressed ? Math.asinh(30 * fraction) / Math.asinh(30) : fraction));
  });
  const image = new ImageData(width, height);
  const painted = new Uint32Array(image.data.buffer);
  const gain = (LEVELS - 1) / (high - low || 1);
  for (let index = 0; index < pixels.length; index++) {
    const level = Math.max(0, Math.min(LEVELS - 1, (pixels[index] - low) * gain));
    painted[index] = Number.isFinite(pixels[index]) ? greys[level | 0] : UNDEFINED;
  }
  const canvas = new OffscreenCanvas(width, height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return { canvas, low, high };
}
