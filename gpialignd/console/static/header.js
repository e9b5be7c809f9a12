// The top bar: tabs, conditions, who is operating, and abort.

import { setMode } from "./actions.js";
import { abort, attempt, whyBarred } from "./commands.js";
import { hasControl, releaseControl, takeControl } from "./control.js";
import { h } from "./dom.js";
import { hasToken, name, rename } from "./identity.js";
import { notify } from "./notices.js";
import { change, isLive, now, state } from "./state.js";
import { button, choice } from "./widgets/buttons.js";
import { picker } from "./widgets/picker.js";
import { clock, fixed } from "./wording.js";

const TABS = {
  live: "Live",
  camera: "Camera",
  history: "History",
  setpoints: "Set points",
  commission: "Commission",
};

export function header() {
  return h(
    "header",
    h(
      "div.bar",
      h("span.brand", h("img", { src: "/static/icon.svg", alt: "" }), "gpialign"),
      h(
        "nav",
        choice("View", TABS, state.tab, (tab) => change(state, { tab })),
      ),
      state.status?.simulated &&
        h(
          "span.simulated",
          { key: "simulated", title: state.described?.simulated_devices.join(", ") },
          "SIMULATED",
        ),
      h("div.facts", { key: "facts" }, conditions(), h("div.operator", operator())),
    ),
    h(
      "button.abort",
      {
        key: "abort",
        class: state.barred && "barred",
        onclick: () => abort(),
        "aria-keyshortcuts": "Escape",
      },
      "ABORT",
      h("kbd", { "aria-hidden": true }, "Esc"),
    ),
  );
}

function conditions() {
  const gauge = (quantity) =>
    isLive() ? state.status.devices[state.described?.environment[quantity]]?.value : null;
  const shown = {
    mode: isLive() ? modePicker() : "–",
    temp: `${fixed(gauge("temperature_c"), 1)} °C`,
    zenith: `${fixed(gauge("zenith_angle_deg"), 0)}°`,
    UTC: clock(now()),
  };
  const gauges = { temp: "temperature_c", zenith: "zenith_angle_deg" };
  const isThere = ([label]) => state.described?.environment[gauges[label]] !== null;
  return h(
    "dl.conditions",
    Object.entries(shown).filter(isThere).map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );
}

function modePicker() {
  const [{ mode }, modes] = [state.status, state.described?.modes ?? []];
  return modes.length > 1 ? picker("Mode", modes, mode, setMode, "Change mode") : mode;
}

function operator() {
  const owner = isLive() && state.status.control?.owner;
  const holder =
    owner && h("span.holder", { key: "holder", title: owner }, h("b", owner), " has control");
  if (state.barred) {
    const role = state.barred === "no_token" && hasToken() ? "Link expired: observer" : "Observer";
    return [holder, h("span.role", { title: whyBarred() }, role)];
  }
  if (hasControl())
    return [
      holder,
      button(
        { label: "Release control", perform: () => attempt(releaseControl) },
        { text: "Release" },
      ),
    ];
  if (holder) return holder;
  const field = {
    id: "name",
    "aria-label": "Your name",
    placeholder: "Your name",
    maxlength: 64,
    ".defaultValue": name(),
  };
  return [
    h("input", { ...field, oninput: ({ target }) => rename(target.value) }),
    button({
      label: "Take control",
      hint: "Keeps other operators out. Anybody can still abort.",
      perform: take,
    }),
  ];
}

function take() {
  if (name()) return attempt(takeControl);
  document.getElementById("name").focus();
  notify("caution", "Give your name first, so that others can see who has control.");
}
