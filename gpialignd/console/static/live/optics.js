// A small drawing of what each alignment lines up.

import { h } from "../dom.js";
import { own } from "../wording.js";

const ring = (r, x = 16, y = 16) =>
  `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
const DRAWINGS = {
  "telescope-pupil": ring(13) + ring(3.5),
  "ao-wfs": `${ring(13)}M11.5 4v24M20.5 4v24M4 11.5h24M4 20.5h24`,
  apodizer: ring(13) + ring(9) + ring(5),
  lyot: `${ring(13)}${ring(4)}M7 7l6 6M25 7l-6 6M7 25l6-6M25 25l-6-6`,
  focus: `${ring(3)}M3 7l26 18M3 25L29 7`,
  "focal-mask": `${ring(13)}${ring(2.5)}M16 3v8M16 21v8M3 16h8M21 16h8`,
  star:
    ring(13) +
    ring(2.5) +
    [
      [9, 13],
      [19, 9],
      [23, 19],
      [13, 23],
    ]
      .map(([x, y]) => ring(0.6, x, y))
      .join(""),
};

export function optic(name) {
  return h(
    "svg.optic",
    { viewBox: "0 0 32 32", "aria-hidden": true },
    h("path", { d: own(DRAWINGS, name) ?? ring(13) }),
  );
}
