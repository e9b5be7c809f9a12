import { h } from "../dom.js";
import { state } from "../state.js";
import { activity } from "./activity.js";
import { bench } from "./bench.js";
import { contrast } from "./contrast.js";
import { lightPath } from "./light-path.js";
import { mirrors } from "./mirrors.js";
import { pictures } from "./pictures.js";

export const liveTab = () => [
  lightPath(),
  h(
    "div.below",
    pictures(),
    h("div.stack.middle", mirrors(), state.described.has_contrast && contrast()),
    h("div.stack", bench(), activity()),
  ),
];
