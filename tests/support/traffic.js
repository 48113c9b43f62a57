/** Other clients' traffic on the embedded broker, as raw packets because there is so much of it. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import { range } from "./devices.js";

export const text = (value) =>
  Buffer.concat([Buffer.of(value.length >> 8, value.length), Buffer.from(value)]);

export function packet(type, ...parts) {
  const body = Buffer.concat(parts);
  const length = [0, 7, 14].map((bits, i) => body.length >> bits & 127 | (i < 2 ? 128 : 0));
  return Buffer.concat([Buffer.of(type, ...length), body]);
}

/** Logs in, sends each packet once the one before it is answered, and leaves. */
async function visit(port, clientId, clean, packets) {
  const socket = connect({ port, host: "127.0.0.1", noDelay: true });
  const login = packet(0x10, text("MQTT"), Buffer.of(4, clean ? 2 : 0, 0, 0), text(clientId));
  for (const next of [[login], packets].values().flatMap((part) => part)) {
    socket.write(next);
    await once(socket, "data");
  }
  await once(socket.end(Buffer.of(0xe0, 0)).resume(), "close");
}

let sessions = 0;

/** Leaves persistent sessions, each subscribed at QoS 1 to `topics(number)`. */
export async function abandonSessions(port, count, topics) {
  const numbers = range(count, sessions).values();
  sessions += count;
  await Promise.all(
    range(20).map(async () => {
      for (const n of numbers) {
        const wishes = topics(n).flatMap((topic) => [text(topic), Buffer.of(1)]);
        await visit(port, `sleeper-${n}`, false, [packet(0x82, Buffer.of(0, 1), ...wishes)]);
      }
    }),
  );
}

export async function retainTopics(port, count, bytes) {
  const packets = range(count).values().map((n) =>
    packet(0x33, text(`state/${bytes}/${n}`), Buffer.of(0, 1), Buffer.alloc(bytes, "x"))
  );
  await Promise.all(range(20).map((n) => visit(port, `retainer-${n}`, true, packets)));
}
