// The connection to the console's server: telemetry in, requests out.

import { credentials } from "./identity.js";

const RETRY_MS = 500;
const ABORT_PATIENCE_MS = 8000;
const pending = new Map();
let socket = null;
let lastId = 0;
let seen_s = 0;

const failure = ({ code, message }) => Object.assign(new Error(message), { code });
const cut = () => failure({ code: "no_reply", message: "the console's server does not answer" });

function resultOf(reply) {
  if (!reply.ok) throw failure(reply.error);
  return reply.result;
}

export function connect(listener) {
  socket = new WebSocket(`ws://${location.host}/socket`);
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    askForMore();
    listener.opened();
  };
  socket.onmessage = ({ data }) => {
    if (typeof data === "string") {
      const reply = JSON.parse(data);
      pending.get(reply.id).resolve(reply);
      pending.delete(reply.id);
    } else {
      askForMore();
      const batch = unpack(data);
      seen_s = batch.sent_s;
      listener.received(batch);
    }
  };
  socket.onclose = () => {
    pending.forEach(({ reject }) => reject(cut()));
    pending.clear();
    listener.closed();
    setTimeout(connect, RETRY_MS, listener);
  };
}

export function askForMore() {
  if (socket.readyState === WebSocket.OPEN) socket.send("ready");
}

/** Never queued: what cannot be sent now is not sent later. */
export async function request(command, args = {}, options = {}) {
  if (socket.readyState !== WebSocket.OPEN) throw cut();
  const id = ++lastId;
  socket.send(JSON.stringify({ id, command, args, seen_s, ...options, ...credentials() }));
  return resultOf(await new Promise((resolve, reject) => pending.set(id, { resolve, reject })));
}

/** On a connection of its own, so it works when the WebSocket is clogged or closed. */
export async function requestAbort(args) {
  const body = JSON.stringify({ id: 0, command: "abort", args, ...credentials() });
  const signal = AbortSignal.timeout(ABORT_PATIENCE_MS);
  const reply = await fetch("/request", { method: "POST", body, signal })
    .then((response) => response.json())
    .catch(() => Promise.reject(cut()));
  return resultOf(reply);
}

function unpack(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const batch = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  let offset = 4 + length;
  for (const { data, bytes } of batch.messages) {
    if (bytes) data.pixels = new Float32Array(buffer.slice(offset, (offset += bytes)));
  }
  return batch;
}

/** An image from a reply, in the form that telemetry gives it. */
export function unpackImage({ base64, ...image }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
  return { ...image, pixels: new Float32Array(bytes.buffer) };
}
