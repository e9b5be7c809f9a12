// Warnings, the queue and the event log.

import { abort } from "../commands.js";
import { h } from "../dom.js";
import { warnings } from "../remedies.js";
import { state } from "../state.js";
import { icon } from "../widgets/icons.js";
import { panel, scroller } from "../widgets/panel.js";
import { clock, runTitle } from "../wording.js";

const TONES = { warning: "caution", error: "bad" };

export function activity() {
  const { queue } = state.status;
  return panel(
    "Activity",
    h("span.count", queue.length ? `${queue.length} queued` : "nothing queued"),
    scroller(
      "Queue and events",
      h(
        "ul.troubles",
        warnings().map((text) => h("li.trouble.caution", text)),
      ),
      h("ol.queue", { "aria-label": "Queue" }, queue.map(waiting)),
      h("ol.events", { "aria-label": "Events" }, state.events.toReversed().map(event)),
    ),
  );
}

function waiting(run) {
  const cancel = {
    "aria-label": `Cancel ${runTitle(run)}`,
    onclick: () => abort({ run_id: run.run_id }),
  };
  return h(
    "li",
    { key: run.run_id },
    h("span", h("b", runTitle(run)), ` for ${run.requester}`),
    !state.barred && h("button", cancel, "Cancel"),
  );
}

function event({ time, level, message }) {
  const tone = TONES[level];
  return h(
    "li",
    { key: time + message, class: tone },
    h("time", clock(time)),
    h("span", tone && icon(tone), message),
  );
}
