// Starts the page, and draws it whenever the state changes.

import { banner } from "./banner.js";
import { cameraTab } from "./camera/tab.js";
import { commissionTab } from "./commission/tab.js";
import { h, patch } from "./dom.js";
import { onEscape } from "./escape.js";
import { header } from "./header.js";
import { historyTab } from "./history/tab.js";
import { adoptToken } from "./identity.js";
import { liveTab } from "./live/tab.js";
import { notices } from "./notices.js";
import { setPointsTab } from "./setpoints/tab.js";
import { changed, isLive, state, watch } from "./state.js";
import { fallBehind, listen } from "./telemetry.js";
import { verdict } from "./verdict.js";
import { empty } from "./widgets/panel.js";

const TABS = {
  live: liveTab,
  camera: cameraTab,
  history: historyTab,
  setpoints: setPointsTab,
  commission: commissionTab,
};
const ROUTINE_MS = 300;
let due = null;

/** A tab that breaks must not freeze the verdict above it. */
function tab() {
  try {
    return state.status && state.described && TABS[state.tab]();
  } catch (error) {
    reportError(error);
    return empty(`This tab cannot be drawn: ${error.message}`);
  }
}

function draw() {
  due = null;
  const current = verdict();
  const title = `${current.title} · gpialign${state.status?.simulated ? " (simulated)" : ""}`;
  if (document.title !== title) document.title = title;
  if (document.hidden) return;
  const main = h(
    "main",
    { key: state.tab, class: `${state.tab} ${isLive() ? "" : "not-live"}` },
    tab(),
  );
  patch(document.getElementById("console"), [header(), banner(current), main, notices()]);
}

// First, so that nothing which goes wrong later can take it away.
addEventListener("keydown", onEscape, true);

addEventListener("hashchange", () => {
  adoptToken();
  fallBehind();
});
document.addEventListener("visibilitychange", draw);
watch((isRoutine) => {
  if (isRoutine && due) return;
  clearTimeout(due);
  due = setTimeout(draw, isRoutine ? ROUTINE_MS : 0);
});
setInterval(() => isLive() || changed(), 1000); // Ages go on growing when no heartbeat comes.
adoptToken();
listen();
draw();
