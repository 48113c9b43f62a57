/**
 * Receives messages and acknowledges them only once they are settled.
 *
 * MQTT.js has no manual acknowledgement, and waiting in `handleMessage` stops every later packet.
 * So `handleMessage` calls back at once with an error, which makes the library skip its PUBACK,
 * and we write the PUBACKs to its stream ourselves. That leans on library behaviour: it is kept
 * to this file, the version is pinned, and the tests kill a worker to prove it.
 */
import { crc32 } from "node:zlib";
import type { IPublishPacket, MqttClient } from "mqtt";
import type { Intake } from "../../intake/intake.ts";
import { Gaps } from "./gaps.ts";
import { KeepAlive } from "./keep_alive.ts";
import { Order, Position } from "./order.ts";
import type { Pings } from "./pings.ts";
import { flagsOf } from "./subscription.ts";
import { sizeOn } from "./trimmer.ts";

const SKIP_PUBACK = new Error("acknowledged after commit");
/** Its type and length. The packet id fills the two low bytes. */
const PUBACK = 0x4002_0000;
const PUBACK_BYTES = 4;

/** Why a broker sends a message again that the intake has had already. */
type Repeat =
  /** It has grown impatient while we store it. */
  | "in hand"
  /** The connection that brought it ended before our acknowledgement. */
  | "expected"
  /** Our acknowledgement was still on its way. */
  | "answered";

/** Our record of one message, from its arrival until we acknowledge it. */
class Receipt extends Position {
  settled = false;

  constructor(readonly packetId: number, readonly checksum: number, place: number) {
    super(place);
  }
}

export class Receiver {
  /** Set on stop: what arrives from then on stays with the broker. */
  paused = false;
  /**
   * Set while the broker sends what it has kept for a member of a share group. The others have
   * heard the same devices meanwhile, so these messages are treated as ones that may be stored.
   */
  isCatchingUp = false;
  gaps = new Gaps();
  #client: MqttClient | undefined;
  /** What we have yet to acknowledge on the current connection, in order of arrival. */
  #owed: Receipt[] = [];
  /** The same, by packet id. */
  #inHand: (Receipt | undefined)[] = [];
  /** Taken on an earlier connection and never acknowledged, so the broker will send them again. */
  readonly #expected = new Map<number, Receipt>();
  #order = new Order(0, true);
  #flushing = false;

  constructor(
    readonly topic: string,
    readonly intake: Intake,
    readonly onOtherTopic: (topic: string, payload: Uint8Array) => void = () => {},
    readonly pings?: Pick<Pings, "isBehind" | "awaitsReply" | "askIfBehind">,
  ) {}

  /** All that was taken is acknowledged, and more would be taken. */
  get idle(): boolean {
    return this.#owed.length === 0 && !this.paused;
  }

  get unacknowledged(): number {
    return this.#owed.length;
  }

  /** A packet id means nothing on a later connection until the broker sends that packet again. */
  attach(client: MqttClient): void {
    for (const receipt of this.#owed.splice(0)) this.#expected.set(receipt.packetId, receipt);
    this.#inHand = [];
    this.#order = new Order(this.#order.connection + 1, client.options.protocolVersion === 5);
    this.#client = client;
    this.gaps = new Gaps();
    client.once("connect", ({ sessionPresent }) => sessionPresent || this.#expected.clear());
    const keepAlive = new KeepAlive(client, () => this.pings?.awaitsReply ?? true);
    client.handleMessage = (packet, callback) => {
      const take = (): void => {
        keepAlive.note("receiving");
        if (!this.paused && client === this.#client) this.#take(packet);
        callback(packet.qos === 1 ? SKIP_PUBACK : undefined);
      };
      if (!this.intake.backlog.full || this.paused) return take();
      keepAlive.note("waiting");
      this.intake.backlog.room().then(take);
    };
  }

  #take(packet: IPublishPacket): void {
    const { qos, messageId: packetId = 0, dup } = packet;
    const payload = packet.payload as Uint8Array;
    const order = this.#order;
    const checksum = crc32(payload) | 0;
    const repeat = dup && qos === 1 ? this.#repeatOf(packetId, checksum) : undefined;
    if (repeat === "in hand") {
      // One acknowledgement serves all repeats. A second could hit a new message with that id.
      order.repeats = true;
      return;
    }
    if (qos === 1 && order.resendsInOrder && repeat !== "answered") this.gaps.note(packetId);
    if (qos === 1 && this.gaps.found) return;

    const place = order.assignPlace(packet);
    const earlier = this.#expected.get(packetId);
    if (earlier && repeat === "expected") {
      // It needs only its acknowledgement on this connection.
      earlier.latest = place;
      this.#owe(earlier);
      return this.#flushSoon();
    }
    const receipt = new Receipt(packetId, checksum, place);
    if (qos === 1) this.#owe(receipt);
    const settle = this.#settler(receipt);
    const size = sizeOn(this.topic, packet.topic, payload);
    // Another topic is a probe, or a subscription that the session keeps from an earlier MQTT_TOPIC.
    if (size === undefined) this.onOtherTopic(packet.topic, payload);
    if (repeat === "answered" || size === undefined) return settle();
    if (dup) this.#forgetExpectedAfter(packetId);
    // The intake remembers an order for every device, which MQTT 5 can do without.
    const sent = order.resendsInOrder ? undefined : receipt;
    const redelivered = dup || this.isCatchingUp;
    const wasQueued = qos === 1 && this.pings?.isBehind;
    const flags = { ...flagsOf(packet), redelivered, wasQueued };
    this.intake.push({ payload, size, ...flags, order: sent, settle });
  }

  /** Packet ids are used again, so a repeat is known by its payload too. */
  #repeatOf(packetId: number, checksum: number): Repeat | undefined {
    if (this.#inHand[packetId]?.checksum === checksum) return "in hand";
    if (this.#expected.get(packetId)?.checksum === checksum) return "expected";
    if (this.#order.acknowledged[packetId] === checksum) return "answered";
  }

  #owe(receipt: Receipt): void {
    this.#expected.delete(receipt.packetId);
    this.#inHand[receipt.packetId] = receipt;
    this.#owed.push(receipt);
  }

  /**
   * A redelivery that we did not expect may be one whose acknowledgement was lost. Storing it again
   * takes its device back, so the newer messages must be stored again too when they come.
   */
  #forgetExpectedAfter(packetId: number): void {
    for (const id of this.#expected.keys()) {
      if (this.#order.step(packetId, id) > 0) this.#expected.delete(id);
    }
  }

  /** Made apart from `#take`, whose scope would keep the packet's buffer alive. */
  #settler(receipt: Receipt): () => void {
    return () => {
      receipt.settled = true;
      this.#flushSoon();
    };
  }

  #flushSoon(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    queueMicrotask(() => this.#flush());
  }

  /** One write for all that is settled, stopping at the first that is not: MQTT wants them in order. */
  #flush(): void {
    this.#flushing = false;
    const unsettled = this.#owed.findIndex(({ settled }) => !settled);
    if (unsettled === 0 || this.#owed.length === 0 || !this.#client?.connected) return;
    const ready = this.#owed.splice(0, unsettled < 0 ? this.#owed.length : unsettled);
    const packets = new DataView(new ArrayBuffer(ready.length * PUBACK_BYTES));
    ready.forEach(({ packetId, checksum }, i) => {
      this.#order.acknowledged[packetId] = checksum;
      packets.setUint32(i * PUBACK_BYTES, PUBACK | packetId);
      this.#inHand[packetId] = undefined;
    });
    this.#client.stream.write(new Uint8Array(packets.buffer));
    if (this.#owed.length === 0) this.pings?.askIfBehind();
  }
}
