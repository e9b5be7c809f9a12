import { h } from "../dom.js";
import { activity } from "./activity.js";
import { bench } from "./bench.js";
import { lightPath } from "./light-path.js";
import { mirrors } from "./mirrors.js";
import { pictures } from "./pictures.js";

export const liveTab = () => [
  lightPath(),
  h("div.below", pictures(), mirrors(), h("div.stack", bench(), activity())),
];
