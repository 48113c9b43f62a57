/** One client's session at the embedded broker: its filters, and the messages on their way to it. */
import type { Clock } from "../../lib/clock.ts";
import { HIGHEST_ID } from "../packet.ts";
import { COST, type Memory, type Shared } from "./memory.ts";
import { hasExpired, type Publication, type Terms } from "./publication.ts";

export const QUEUE_BYTES = 2 * 2 ** 20;
/** However many more a client allows. */
const MOST_IN_FLIGHT = 10_000;
/** A publisher waits this long for a subscriber with a full queue to take half of it. */
const PUBLISHER_WAITS_MS = 1500;

/** A client's connection. */
export interface Wire {
  /** It has not taken what was written yet. */
  readonly isBehind: boolean;
  readonly receiveMaximum: number;
  /** False if the message is larger than the client takes. */
  send(publication: Publication, terms: Terms & { dup: boolean; packetId: number }): boolean;
  release(packetId: number): void;
}

export interface Subscription {
  qos: number;
  id?: number;
  /** The client gets no echo of its own messages. */
  noLocal: boolean;
  /** It gets the retain flag as that was published. */
  keepsRetain: boolean;
}

export interface Delivery extends Terms {
  shared: Shared;
}

/** A message that was sent: while it can be sent again, after that, and once QoS 2 has a receipt. */
type InFlight = Delivery | "not kept" | "received";

export class Session {
  wire: Wire | undefined;
  expiryMs = 0;
  readonly filters = new Set<string>();
  /** What its messages take, each counted in full. */
  queuedBytes = 0;
  /** What all else takes. */
  ownBytes = 0;
  #unsent: Delivery[] = [];
  /** By packet id, oldest first. Most sessions never have one, nor the next three. */
  #inFlight: Map<number, InFlight> | undefined;
  /** Those of them that can be sent again. */
  #withCopies: Set<number> | undefined;
  /** By filter, the retained messages that are still to come. */
  #feeds: Map<string, Iterator<Delivery>> | undefined;
  /** The ids of QoS 2 messages from the client that it has not released yet. */
  #unreleased: Set<number> | undefined;
  /** The ids in flight that this connection has not been sent yet. */
  #toResend: number[] = [];
  #lastId = 0;
  /** Set from when the queue is full until half of it has gone. */
  #room: { wait: Promise<unknown>; made: AbortController } | undefined;

  constructor(readonly id: string, readonly memory: Memory, readonly clock: Clock) {}

  get isFull(): boolean {
    return this.queuedBytes >= QUEUE_BYTES;
  }

  charge(bytes: number): void {
    this.ownBytes += bytes;
    this.memory.bytes += bytes;
  }

  /** Sends what has waited. */
  attach(wire: Wire): void {
    this.wire = wire;
    this.#toResend = [...this.#inFlight?.keys() ?? []];
    this.pump();
  }

  detach(): void {
    this.wire = undefined;
    this.#dropUnsent(({ qos }) => qos === 0);
    this.#noteRoom();
  }

  /** Gives back all that it has. */
  end(): void {
    this.#dropUnsent(() => true);
    for (const id of this.#inFlight?.keys() ?? []) this.acknowledge(id);
    this.charge(-this.ownBytes);
  }

  /** False if there is no room. Without `mayKeep`, there is only for what can be sent at once. */
  deliver(delivery: Delivery, mayKeep: boolean): boolean {
    if (this.isFull) this.#makeRoom();
    const goesAtOnce = this.#unsent.length === 0 && this.#maySend(delivery);
    if (!goesAtOnce && (this.isFull || !mayKeep)) return false;
    this.#keep(delivery);
    this.#unsent.push(delivery);
    this.pump();
    if (this.isFull || !mayKeep) this.#makeRoom();
    return true;
  }

  /** For a publisher. A subscriber that is slow holds it up only once, and then misses messages. */
  roomAgain(): Promise<unknown> | undefined {
    if (!this.wire || !this.isFull) return undefined;
    if (!this.#room) {
      const made = new AbortController();
      this.#room = { made, wait: this.clock.pause(PUBLISHER_WAITS_MS, made.signal) };
    }
    return this.#room.wait;
  }

  /** Takes the place of an earlier feed for that filter. Without `messages`, it only ends that. */
  feed(filter: string, messages?: Iterator<Delivery>): void {
    this.#feeds?.delete(filter);
    if (messages) (this.#feeds ??= new Map()).set(filter, messages);
  }

  /** Sends as much as the socket and the client's receive maximum allow. */
  pump(): void {
    const { wire } = this;
    while (wire && !wire.isBehind) {
      if (this.#toResend.length > 0) {
        if (!this.#hasWindow) break;
        this.#resend(wire, this.#toResend.shift() ?? 0);
      } else {
        const next = this.#unsent[0] ?? this.#takeRetained();
        if (!next || !this.#maySend(next)) break;
        this.#unsent.shift();
        this.#send(wire, next);
      }
    }
    this.#noteRoom();
  }

  /** False for an id that is not in flight. */
  markReceived(packetId: number): boolean {
    if (!this.#inFlight?.has(packetId)) return false;
    this.#setInFlight(packetId, "received");
    return true;
  }

  acknowledge(packetId: number): void {
    this.#setInFlight(packetId, undefined);
    this.pump();
  }

  awaitsRelease(packetId: number): boolean {
    return this.#unreleased?.has(packetId) ?? false;
  }

  awaitRelease(packetId: number): void {
    (this.#unreleased ??= new Set()).add(packetId);
    this.charge(COST.packetId);
  }

  /** False for an id that awaits none. */
  takeRelease(packetId: number): boolean {
    const isKnown = this.#unreleased?.delete(packetId) ?? false;
    if (isKnown) this.charge(-COST.packetId);
    return isKnown;
  }

  get #hasWindow(): boolean {
    const used = (this.#inFlight?.size ?? 0) - this.#toResend.length;
    return used < Math.min(this.wire?.receiveMaximum ?? 0, MOST_IN_FLIGHT);
  }

  #maySend({ qos }: Delivery): boolean {
    return this.wire?.isBehind === false && (qos === 0 || this.#hasWindow);
  }

  #send(wire: Wire, delivery: Delivery): void {
    const { publication } = delivery.shared;
    const packetId = delivery.qos > 0 ? this.#takeId() : 0;
    const isSent = !hasExpired(publication, this.clock.monotonic()) &&
      wire.send(publication, { ...delivery, dup: false, packetId });
    if (!isSent || delivery.qos === 0) return this.#drop(delivery);
    (this.#inFlight ??= new Map()).set(packetId, delivery);
    (this.#withCopies ??= new Set()).add(packetId);
    this.charge(COST.packetId);
    // Only a later connection could be sent it again.
    if (this.expiryMs === 0) this.#setInFlight(packetId, "not kept");
  }

  #resend(wire: Wire, packetId: number): void {
    const sent = this.#inFlight?.get(packetId);
    if (sent === "received") return wire.release(packetId);
    const isSent = typeof sent === "object" &&
      wire.send(sent.shared.publication, { ...sent, dup: true, packetId });
    if (!isSent) this.#setInFlight(packetId, undefined);
  }

  #setInFlight(packetId: number, state: "not kept" | "received" | undefined): void {
    const old = this.#inFlight?.get(packetId);
    if (old === undefined) return;
    if (typeof old === "object") this.#drop(old);
    this.#withCopies?.delete(packetId);
    if (state) this.#inFlight?.set(packetId, state);
    else {
      this.#inFlight?.delete(packetId);
      this.charge(-COST.packetId);
    }
  }

  #takeRetained(): Delivery | undefined {
    for (const [filter, feed] of this.#feeds ?? []) {
      const { done, value } = feed.next();
      if (done) this.feed(filter);
      else {
        if (this.isFull) this.#makeRoom();
        this.#keep(value);
        this.#unsent.push(value);
        return value;
      }
    }
  }

  /** A client that is connected will get what was sent, so the copies give way to newer messages. */
  #makeRoom(): void {
    if (this.#unsent[0] && hasExpired(this.#unsent[0].shared.publication, this.clock.monotonic())) {
      this.#dropUnsent(({ shared }) => hasExpired(shared.publication, this.clock.monotonic()));
    }
    if (!this.wire || this.#toResend.length > 0) return;
    for (const id of this.#withCopies ?? []) this.#setInFlight(id, "not kept");
  }

  #noteRoom(): void {
    if (this.wire && this.queuedBytes > QUEUE_BYTES / 2) return;
    this.#room?.made.abort();
    this.#room = undefined;
  }

  #dropUnsent(isDropped: (delivery: Delivery) => boolean): void {
    for (const delivery of this.#unsent.splice(0)) {
      if (isDropped(delivery)) this.#drop(delivery);
      else this.#unsent.push(delivery);
    }
  }

  #keep({ shared }: Delivery): void {
    this.memory.keep(shared);
    this.queuedBytes += shared.cost;
  }

  #drop({ shared }: Delivery): void {
    this.memory.drop(shared);
    this.queuedBytes -= shared.cost;
  }

  /** Far fewer are in flight than there are ids. */
  #takeId(): number {
    do {
      this.#lastId = this.#lastId % HIGHEST_ID + 1;
    } while (this.#inFlight?.has(this.#lastId));
    return this.#lastId;
  }
}
