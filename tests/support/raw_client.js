/** An MQTT client that does just what a test tells it, and shows each packet as it came. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import mqttPacket from "mqtt-packet";

export class RawClient {
  /** Each PUBLISH, as `{ topic, payload, qos, retain, dup }`, and `properties` if it has any. */
  heard = [];
  /** Set to false, it acknowledges no message. */
  acknowledges = true;
  /** Set to false, it releases none of its own at QoS 2. */
  releases = true;
  #waiting = new Map();
  #lastId = 0;
  #unanswered = [];

  /** Only opens the socket. */
  constructor(port, protocolVersion = 4) {
    this.protocolVersion = protocolVersion;
    this.socket = connect({ port, host: "127.0.0.1", noDelay: true });
    const parser = mqttPacket.parser({ protocolVersion }).on("packet", (one) => this.#handle(one));
    this.socket.on("data", (chunk) => parser.parse(chunk)).on("error", () => {});
    this.closed = new Promise((resolve) => this.socket.once("close", resolve));
  }

  /** `login` has the fields of a CONNECT. */
  static async connect(port, { protocolVersion, ...login }) {
    const client = new RawClient(port, protocolVersion);
    client.socket.write(client.login(login));
    client.sessionPresent = (await client.answer("connack")).sessionPresent;
    return client;
  }

  login(fields) {
    const { protocolVersion } = this;
    const protocolId = protocolVersion === 3 ? "MQIsdp" : "MQTT";
    return this.bytes({ cmd: "connect", protocolId, protocolVersion, clean: true, ...fields });
  }

  bytes(packet) {
    return mqttPacket.generate(packet, { protocolVersion: this.protocolVersion });
  }

  /** `options` are MQTT 5's `nl`, `rap`, `rh` and `id`. Gives the codes of the answer. */
  async subscribe(filters, qos, { id, ...options } = {}) {
    const subscriptions = [filters].flat().map((topic) => ({ topic, qos, ...options }));
    const properties = id && { subscriptionIdentifier: id };
    return (await this.#ask({ cmd: "subscribe", subscriptions, properties }, "suback")).granted;
  }

  async unsubscribe(filter) {
    return (await this.#ask({ cmd: "unsubscribe", unsubscriptions: [filter] }, "unsuback")).granted;
  }

  /** All in one segment. At QoS 2, `twice` repeats a message before its release. */
  async publish(messages) {
    const answers = [];
    const packets = messages.flatMap(({ qos = 0, twice, ...message }) => {
      const messageId = ++this.#lastId;
      const last = qos === 1 ? "puback" : this.releases ? "pubcomp" : "pubrec";
      if (qos > 0) answers.push(this.answer(`${last} ${messageId}`));
      return (twice && qos === 2 ? [false, true] : [false]).map((dup) =>
        this.bytes({ cmd: "publish", ...message, qos, dup, messageId })
      );
    });
    this.socket.write(Buffer.concat(packets));
    await Promise.all(answers);
  }

  /** Catches up with what it has not acknowledged, and goes on acknowledging. */
  acknowledgeHeard() {
    this.acknowledges = true;
    for (const answer of this.#unanswered.splice(0)) answer();
  }

  ping() {
    this.socket.write(Buffer.of(0xc0, 0));
    return this.answer("pingresp");
  }

  /** Resolves once the broker has closed its side too. */
  async leave({ cleanly, ...fields }) {
    if (this.socket.destroyed) return;
    const last = cleanly ? this.bytes({ cmd: "disconnect", ...fields }) : undefined;
    await once(this.socket.end(last), "close");
  }

  [Symbol.dispose]() {
    this.socket.destroy();
  }

  answer(key) {
    return new Promise((resolve, reject) => {
      this.#waiting.set(key, resolve);
      this.closed.then(() => reject(new Error(`closed while waiting for ${key}`)));
    });
  }

  #ask(packet, answer) {
    this.socket.write(this.bytes({ ...packet, messageId: ++this.#lastId }));
    return this.answer(`${answer} ${this.#lastId}`);
  }

  #handle(packet) {
    const { cmd, messageId, topic, qos, retain, dup, properties } = packet;
    const reply = (cmd) =>
      this.socket.writable && this.socket.write(this.bytes({ cmd, messageId }));
    if (cmd === "connack" || cmd === "disconnect") this[cmd] = packet;
    this.#waiting.get(messageId ? `${cmd} ${messageId}` : cmd)?.(packet);
    if (cmd === "pubrec" && this.releases) reply("pubrel");
    if (cmd === "pubrel") reply("pubcomp");
    if (cmd !== "publish") return;
    const payload = String(packet.payload);
    this.heard.push({ topic, payload, qos, retain, dup, ...properties && { properties } });
    if (qos > 0) this.#unanswered.push(() => reply(qos === 1 ? "puback" : "pubrec"));
    if (this.acknowledges) this.acknowledgeHeard();
  }
}
