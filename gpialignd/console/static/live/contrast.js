// The last contrast that was measured, if the bench can measure one.

import * as actions from "../actions.js";
import { h } from "../dom.js";
import { state } from "../state.js";
import { button } from "../widgets/buttons.js";
import { contrastCurves } from "../widgets/contrast.js";
import { empty, panel } from "../widgets/panel.js";
import { ago } from "../wording.js";

export function contrast() {
  const run = state.contrastRun;
  const otherMode = run && run.mode !== state.status.mode && `${run.mode}, `;
  return panel(
    "Contrast",
    [
      run && h("span.count", otherMode, ago(run.finished_at ?? run.started_at)),
      button(actions.contrast(), { text: "Measure" }),
    ],
    run ? contrastCurves(run.contrast) : empty("None has been measured lately."),
  );
}
