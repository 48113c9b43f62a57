/** A publisher that costs next to nothing while the clock runs, since it shares the cores. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import { payloadOf, TOPIC } from "../support/mqtt.js";

const CONNECT = Buffer.from([0x10, 12, 0, 4, ...Buffer.from("MQTT"), 4, 2, 0, 0, 0, 0]);

function packet(message, index) {
  const id = index % 65_535 + 1;
  const body = Buffer.concat([
    Buffer.from([0, TOPIC.length, ...Buffer.from(TOPIC), id >> 8, id & 255]),
    payloadOf(message),
  ]);
  const length = [body.length & 127];
  for (let rest = body.length >> 7; rest > 0; rest >>= 7) length.push(rest & 127);
  const header = length.map((byte, i) => i < length.length - 1 ? byte | 128 : byte);
  return Buffer.concat([Buffer.of(0x32, ...header), body]);
}

/** Encodes messages as QoS 1 packets, ahead of time. */
export function prepare(messages) {
  return { count: messages.length, bytes: Buffer.concat(messages.map(packet)) };
}

export async function publisher(url) {
  const socket = connect({ host: "127.0.0.1", port: Number(new URL(url).port), noDelay: true });
  let owed = 0;
  socket.on("data", (data) => (owed -= data.length) === 0 && socket.emit("answered"));
  // CONNACK and PUBACK are four bytes each.
  const send = ({ count, bytes }) => {
    owed = 4 * count;
    socket.write(bytes);
    return once(socket, "answered");
  };
  await send({ count: 1, bytes: CONNECT });
  return { send, [Symbol.dispose]: () => socket.destroy() };
}
