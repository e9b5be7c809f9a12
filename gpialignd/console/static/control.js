// The control lease, renewed for as long as this page is open.

import { request } from "./socket.js";
import { state } from "./state.js";

const LEASE = { duration_s: 20 };
const RENEW_MS = 5000;
let renewedMs = -Infinity;
let renewal = Promise.resolve();

export function hasControl() {
  const owner = state.status?.control?.owner;
  return owner !== undefined && owner === sessionStorage.getItem("owner");
}

export async function takeControl() {
  const { owner } = await request("take_control", LEASE);
  sessionStorage.setItem("owner", owner);
}

export async function releaseControl() {
  renewedMs = performance.now();
  await renewal; // Or it could overtake the release, and take control again.
  await request("release_control");
  sessionStorage.removeItem("owner");
}

/** Called for each heartbeat, because a hidden tab's timers are slowed and its messages are not. */
export function keepControl() {
  if (!hasControl() || performance.now() < renewedMs + RENEW_MS) return;
  renewedMs = performance.now();
  renewal = request("take_control", LEASE).catch(() => (renewedMs = -Infinity));
}
