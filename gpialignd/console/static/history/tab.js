// Every archived run, newest first.

import { h } from "../dom.js";
import { loader } from "../loaded.js";
import { outcome } from "../runs.js";
import { request } from "../socket.js";
import { change, state } from "../state.js";
import { badge } from "../widgets/icons.js";
import { empty, panel, scroller } from "../widgets/panel.js";
import { date, runTitle } from "../wording.js";
import { filter, filters } from "./filters.js";
import { runDetail } from "./run.js";

const PAGE = 50;
/** `pages` holds, for each page turned, the run after which the next begins. */
const view = { pages: [], opened: null };
const loadPage = loader((args) => request("history", { limit: PAGE, ...JSON.parse(args) }));

export function historyTab() {
  const { value: page, error } = loadPage(
    JSON.stringify({ before: view.pages.at(-1), ...filter() }),
    state.events.at(-1),
    state.status.state,
    state.status.queue.length,
  );
  const runs = page?.runs ?? [];
  const opened = runs.find((run) => run.run_id === view.opened) ?? runs[0];
  const turn = (label, pages) =>
    h("button", { key: label, onclick: () => change(view, { pages }) }, label);
  const tools = [
    view.pages.length > 0 && turn("Newer", view.pages.slice(0, -1)),
    page?.next && turn("Older", [...view.pages, page.next]),
  ];
  const none = Object.keys(filter()).length ? "No run matches." : "No run has been made yet.";
  const listing = runs.length
    ? scroller(
        "Archived runs",
        h(
          "ol",
          runs.map((run) => entry(run, run === opened)),
        ),
      )
    : empty(error ?? (page ? none : "Reading the archive…"));
  const fromTheTop = () => (view.pages = []);
  return [panel("Runs", tools, filters(fromTheTop), listing), opened && runDetail(opened)];
}

function entry(run, isOpened) {
  return h(
    "li",
    { key: run.run_id },
    h(
      "button.row",
      { "aria-pressed": isOpened, onclick: () => change(view, { opened: run.run_id }) },
      h("b", runTitle(run)),
      badge(...outcome(run)),
      h("small", date(run.submitted_at)),
      h("small", run.requester),
    ),
  );
}
