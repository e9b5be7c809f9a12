// Sending the operator's commands, and saying why one cannot be sent.

import { hasControl } from "./control.js";
import { hasToken } from "./identity.js";
import { dismiss, notify } from "./notices.js";
import { request, requestAbort } from "./socket.js";
import { isLive, state } from "./state.js";
import { sentence } from "./wording.js";

export function whyBarred() {
  if (state.barred === "forbidden")
    return "This console's key is an observer's: it can change nothing.";
  if (!state.barred) return null;
  return hasToken()
    ? "This link has expired, and cannot abort. Open the operator's link that the console printed."
    : "An observer can change nothing. Open the operator's link that the console printed.";
}

/** A courtesy only: the server and the daemon decide. `unless` lists states that rule it out. */
export function obstacle(unless = []) {
  if (state.barred) return whyBarred();
  if (!isLive()) return "There is no contact with the daemon.";
  const { control, state: condition } = state.status;
  if (control && !hasControl()) return `${control.owner} has control.`;
  const reasons = {
    fault: "Reset the fault first.",
    parked: "The instrument is parked: initialise it first.",
    running: "Wait for the current run, or abort it.",
    paused: "Resume the current run, or abort it.",
  };
  return unless.includes(condition) ? reasons[condition] : null;
}

/** Resolves to the result, or to nothing once the operator has been told of a failure. */
export async function attempt(work) {
  dismiss();
  try {
    return await work();
  } catch (error) {
    const verdict = error.code === "no_reply" ? "Not confirmed" : "Refused";
    notify("bad", `${verdict}: ${sentence(error.message)}`);
  }
}

export const send = (command, args) => attempt(() => request(command, args));

/** Always sent, whatever the page believes about the daemon or about its own rights. */
export async function abort(args = {}) {
  notify("busy", "Aborting…");
  try {
    const { aborted } = await requestAbort(args);
    notify(
      "plain",
      aborted.length
        ? "The daemon took the abort."
        : "The daemon took the abort. No run was under way.",
    );
  } catch (error) {
    const verdict = error.code === "no_reply" ? "ABORT NOT CONFIRMED" : "ABORT REFUSED";
    notify("bad", `${verdict}: ${sentence(error.message)}`);
  }
}
