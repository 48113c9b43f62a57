/** An MQTT 3.1.1 client that does just what a test tells it, and shows each packet as it came. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import { packet, text } from "./traffic.js";

const id = (number) => Buffer.of(number >> 8, number & 255);

export class RawClient {
  /** Each PUBLISH, as `{ topic, payload, qos, retain, dup }`. */
  heard = [];
  /** Set to false, it acknowledges no message. */
  acknowledges = true;
  #waiting = new Map();
  #lastId = 0;
  #bytes = Buffer.alloc(0);

  static async connect(port, { clientId, clean = true, will }) {
    const client = new RawClient();
    client.socket = connect({ port, host: "127.0.0.1", noDelay: true });
    client.socket.on("data", (chunk) => client.#read(chunk)).on("error", () => {});
    client.closed = new Promise((resolve) => client.socket.once("close", resolve));
    const flags = (clean ? 2 : 0) | (will ? 4 | will.qos << 3 | will.retain << 5 : 0);
    const willParts = will ? [text(will.topic), text(will.payload)] : [];
    client.socket.write(
      packet(0x10, text("MQTT"), Buffer.of(4, flags, 0, 0), text(clientId), ...willParts),
    );
    client.sessionPresent = (await client.#answer("2"))[0] === 1;
    return client;
  }

  subscribe(filter, qos) {
    this.socket.write(packet(0x82, id(++this.#lastId), text(filter), Buffer.of(qos)));
    return this.#answer(`9 ${this.#lastId}`);
  }

  unsubscribe(filter) {
    this.socket.write(packet(0xa2, id(++this.#lastId), text(filter)));
    return this.#answer(`11 ${this.#lastId}`);
  }

  /** All in one segment. At QoS 2, `twice` repeats a message before its release. */
  async publish(messages) {
    const answers = [];
    const packets = messages.flatMap(({ topic, payload, qos = 0, retain = false, twice }) => {
      const packetId = ++this.#lastId;
      if (qos > 0) answers.push(this.#answer(`${qos === 1 ? 4 : 7} ${packetId}`));
      const parts = [text(topic), ...qos > 0 ? [id(packetId)] : [], Buffer.from(payload)];
      return (twice && qos === 2 ? [0, 8] : [0]).map((dup) =>
        packet(0x30 | dup | qos << 1 | retain, ...parts)
      );
    });
    this.socket.write(Buffer.concat(packets));
    await Promise.all(answers);
  }

  ping() {
    this.socket.write(Buffer.of(0xc0, 0));
    return this.#answer("13");
  }

  /** Resolves once the broker has closed its side too. */
  async leave({ cleanly }) {
    if (this.socket.destroyed) return;
    await once(this.socket.end(cleanly ? Buffer.of(0xe0, 0) : undefined), "close");
  }

  #answer(key) {
    return new Promise((resolve, reject) => {
      this.#waiting.set(key, resolve);
      this.closed.then(() => reject(new Error(`closed while waiting for ${key}`)));
    });
  }

  #read(chunk) {
    this.#bytes = Buffer.concat([this.#bytes, chunk]);
    for (let bytes = this.#bytes; bytes.length > 1; bytes = this.#bytes) {
      let [length, at] = [0, 1];
      do length += (bytes[at] & 127) << 7 * (at - 1); while (bytes[at++] & 128);
      if (bytes.length < at + length) return;
      this.#bytes = bytes.subarray(at + length);
      this.#handle(bytes[0], bytes.subarray(at, at + length));
    }
  }

  #handle(first, body) {
    const type = first >> 4;
    const reply = (kind, packetId) =>
      this.socket.writable && this.socket.write(packet(kind, packetId));
    if (type === 5) return reply(0x62, body);
    if (type === 6) return reply(0x70, body);
    if (type === 2 || type === 13) return this.#waiting.get(`${type}`)(body);
    if (type !== 3) return this.#waiting.get(`${type} ${body.readUInt16BE(0)}`)(body);
    const [qos, end] = [first >> 1 & 3, 2 + body.readUInt16BE(0)];
    const [topic, payload] = [body.subarray(2, end), body.subarray(end + (qos > 0 ? 2 : 0))].map(
      String,
    );
    this.heard.push({ topic, payload, qos, retain: !!(first & 1), dup: !!(first & 8) });
    if (qos > 0 && this.acknowledges) reply(qos === 1 ? 0x40 : 0x50, body.subarray(end, end + 2));
  }
}
