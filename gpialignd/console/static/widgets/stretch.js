// Turns pixel values into greys.

export const STRETCHES = { auto: "Auto", linear: "Linear", asinh: "Asinh", full: "Min–max" };

const SAMPLES = 3000;
const UNDEFINED = 0xff2e2016; // As the bytes of a pixel: alpha, blue, green, red.
/** A frame whose peak stands this many times above its typical spread needs a compressed stretch. */
const PEAKED = 20;
const SKEWED = 1.5;
const LEVELS = 1024;

/** The middle of three neighbours: a hot or dead pixel is never it. */
function medianOfThree(pixels, index) {
  const [a, b, c] = [pixels[index - 1], pixels[index], pixels[index + 1]];
  return Math.max(Math.min(a, b), Math.min(Math.max(a, b), c));
}

/** The brightest level that fills 2 by 2 pixels. A poke is too small for a percentile to see. */
function peak(pixels, width) {
  let best = -Infinity;
  for (let index = 0; index < pixels.length - width - 1; index++) {
    if (!(pixels[index] > best)) continue;
    const level = Math.min(
      pixels[index],
      pixels[index + 1],
      pixels[index + width],
      pixels[index + width + 1],
    );
    if (level > best && level < Infinity) best = level;
  }
  return best;
}

function limits(pixels, width, stretch) {
  const isFull = stretch === "full";
  const stride = isFull ? 1 : Math.floor(pixels.length / SAMPLES) | 1;
  const sample = new Float32Array(Math.ceil(pixels.length / stride))
    .map((_, index) => (isFull ? pixels[index] : medianOfThree(pixels, index * stride)))
    .filter(Number.isFinite)
    .sort();
  const at = (fraction) => sample[Math.round(fraction * (sample.length - 1))] ?? 0;
  if (isFull) return { low: at(0), high: at(1), isPeaked: false };
  const [typical, spread, high] = [
    at(0.5),
    at(0.9) - at(0.5),
    Math.max(at(0.998), peak(pixels, width)),
  ];
  // Speckles have a long bright tail. Plain noise has none, and is best left dark.
  const hasTail = spread > SKEWED * (typical - at(0.1));
  const isPeaked = hasTail && high - typical > PEAKED * spread;
  return { low: at(0.002), high, isPeaked };
}

/** The frame as a canvas, row 0 at the top, and the values that became black and white. */
export function toCanvas({ pixels, shape: [height, width] }, stretch) {
  const { low, high, isPeaked } = limits(pixels, width, stretch);
  const isCompressed = stretch === "asinh" || (stretch === "auto" && isPeaked);
  const greys = new Uint32Array(LEVELS).map((_, level) => {
    const fraction = level / (LEVELS - 1);
    return (
      0xff000000 +
      0x010101 *
        Math.round(235 * (isCompressed ? Math.asinh(30 * fraction) / Math.asinh(30) : fraction))
    );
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
