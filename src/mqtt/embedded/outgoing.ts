/** The messages on their way to one client of the embedded broker. */
import { type Clock, msSince } from "../../lib/clock.ts";
import { TURN_MS } from "../../lib/time.ts";
import { HIGHEST_ID } from "../packet.ts";
import { type Budget, type Copy, copyOf, COST } from "./budget.ts";
import { hasExpired, type Publication, type Sending, type Terms } from "./publication.ts";
import type { Feed } from "./retained.ts";

export const QUEUE_BYTES = 2 * 2 ** 20;
/** However many more a client allows. The second is what Mosquitto sends to any client. */
const MOST_IN_FLIGHT = { usually: 10_000, whenTight: 20 };
/** A publisher waits this long for a subscriber with a full queue to take half of it. */
const PUBLISHER_WAITS_MS = 1500;

/** A client's connection. */
export interface Wire {
  /** It has not taken what was written yet. */
  readonly isBehind: boolean;
  readonly receiveMaximum: number;
  /** False if the message is larger than the client takes. */
  send(publication: Publication, terms: Sending): boolean;
  release(packetId: number): void;
  /** Asks for {@link Outgoing.pump}, now or when it is this client's turn. */
  pumpSoon(): void;
  /** Asks for {@link Outgoing.pump} again, once the other clients have had their turn. */
  pumpLater(): void;
  /** Ends the connection, with a reason that the client is told. */
  close(reason: number): void;
}

export interface Subscription {
  qos: number;
  id?: number;
  /** The client gets no echo of its own messages. */
  noLocal: boolean;
  /** It gets the retain flag as that was published. */
  keepsRetain: boolean;
}

/** Stands in the queue for a subscription's retained messages, so that no later one overtakes. */
export interface Catchup {
  feed: Feed;
  subscription: Subscription;
}

/** A message that was sent: if it can be sent again, if not, and once QoS 2 has a receipt. */
type InFlight = Copy | "not kept" | "received";

/** The session that they belong to. */
export interface Owner {
  readonly wire: Wire | undefined;
  readonly expiryMs: number;
  readonly budget: Pick<Budget<never>, "bytes" | "isTight" | "keep" | "drop">;
  readonly clock: Clock;
  charge(bytes: number): void;
  /** To be called whenever {@link Outgoing.bytes} has changed. */
  noteSize(): void;
}

export class Outgoing {
  /** What the messages take, each counted in full. */
  queuedBytes = 0;
  #unsent: (Copy | Catchup)[] = [];
  /** By packet id, oldest first. Most sessions never have one. */
  #inFlight: Map<number, InFlight> | undefined;
  /** The ids in flight that this connection has not been sent yet. */
  #toResend: number[] = [];
  /** The message that its socket has not taken yet. */
  #leaving: Copy | undefined;
  #lastId = 0;
  #isResting = false;
  /** Set from when the queue is full until half of it has gone. */
  #room: { wait: Promise<unknown>; made: AbortController } | undefined;

  constructor(readonly owner: Owner) {}

  get bytes(): number {
    return this.queuedBytes + (this.#leaving?.shared.cost ?? 0);
  }

  get isFull(): boolean {
    return this.queuedBytes >= QUEUE_BYTES;
  }

  /** For a new connection. Sends what has waited. */
  resume(): void {
    this.#toResend = [...this.#inFlight?.keys() ?? []];
    this.wake();
  }

  /** For the end of a connection. */
  suspend(): void {
    this.#setLeaving(undefined);
    this.#dropUnsent((entry) => "shared" in entry && entry.qos === 0);
    this.#noteRoom();
  }

  clear(): void {
    this.#setLeaving(undefined);
    this.#dropUnsent(() => true);
    for (const id of this.#inFlight?.keys() ?? []) this.#setInFlight(id, undefined);
  }

  /** False if there is no room. It is sent when it is next pumped. */
  enqueue(entry: Copy | Catchup): boolean {
    if (this.isFull && this.#hasExpired(this.#unsent[0])) {
      this.#dropUnsent((one) => this.#hasExpired(one));
    }
    if (this.isFull) return false;
    this.#keep(entry);
    this.#unsent.push(entry);
    return true;
  }

  /** For a publisher. A subscriber that is slow holds it up only once, and then misses messages. */
  roomAgain(): Promise<unknown> | undefined {
    if (!this.owner.wire || !this.isFull) return undefined;
    if (!this.#room) {
      const made = new AbortController();
      this.#room = { made, wait: this.owner.clock.pause(PUBLISHER_WAITS_MS, made.signal) };
    }
    return this.#room.wait;
  }

  /** Sends as much as the socket, the client's receive maximum and one turn allow. */
  pump(): void {
    const { wire } = this.owner;
    if (!wire || wire.isBehind || this.#isResting) return;
    this.#setLeaving(undefined);
    const start = this.owner.clock.monotonic();
    while (!wire.isBehind && !this.#isResting && this.#step(wire)) {
      this.#isResting = msSince(start, this.owner.clock) > TURN_MS;
    }
    if (this.#isResting) wire.pumpLater();
    this.#noteRoom();
  }

  /** Ends the rest that it takes after a full turn. */
  wake(): void {
    this.#isResting = false;
    this.pump();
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

  get #hasWindow(): boolean {
    const used = (this.#inFlight?.size ?? 0) - this.#toResend.length;
    const most = this.owner.budget.isTight ? MOST_IN_FLIGHT.whenTight : MOST_IN_FLIGHT.usually;
    return used < Math.min(this.owner.wire?.receiveMaximum ?? 0, most);
  }

  /** False if there is nothing to do now. */
  #step(wire: Wire): boolean {
    if (this.#toResend.length > 0) {
      if (!this.#hasWindow) return false;
      this.#resend(wire, this.#toResend.shift() ?? 0);
      return true;
    }
    const next = this.#unsent.at(0);
    if (!next) return false;
    if ("feed" in next) return this.#catchUp(next);
    if (next.qos > 0 && !this.#hasWindow) return false;
    this.#unsent.shift();
    this.#send(wire, next);
    return true;
  }

  #catchUp(catchup: Catchup): boolean {
    // Retained messages can wait for acknowledgements, so they leave room for those that cannot.
    if (this.queuedBytes > QUEUE_BYTES / 2 && this.#inFlight?.size) return false;
    const { feed, subscription } = catchup;
    this.#drop(catchup);
    const shared = feed.next();
    if (feed.isDone) this.#unsent.shift();
    else this.#keep(catchup);
    if (shared) {
      const copy = copyOf(shared, { ...termsOf(shared.publication, subscription), retain: true });
      this.#keep(copy);
      this.#unsent.unshift(copy);
    }
    return true;
  }

  #send(wire: Wire, copy: Copy): void {
    const packetId = copy.qos > 0 ? this.#takeId() : 0;
    const isSent = !this.#hasExpired(copy) && this.#write(wire, copy, packetId, false);
    if (!isSent || copy.qos === 0) return this.#drop(copy);
    (this.#inFlight ??= new Map()).set(packetId, copy);
    this.owner.charge(COST.packetId);
    // Only a later connection could be sent it again.
    if (this.owner.expiryMs === 0) this.#setInFlight(packetId, "not kept");
  }

  #resend(wire: Wire, packetId: number): void {
    const sent = this.#inFlight?.get(packetId);
    if (sent === "received") return wire.release(packetId);
    const isSent = typeof sent === "object" && this.#write(wire, sent, packetId, true);
    if (!isSent) this.#setInFlight(packetId, undefined);
  }

  #write(wire: Wire, copy: Copy, packetId: number, dup: boolean): boolean {
    const { shared, qos, retain, subscriptionId } = copy;
    const isSent = wire.send(shared.publication, { qos, retain, subscriptionId, dup, packetId });
    if (wire.isBehind) this.#setLeaving(copy);
    return isSent;
  }

  #setLeaving(copy: Copy | undefined): void {
    const old = this.#leaving;
    if (old === copy) return;
    this.#leaving = copy;
    if (old) this.owner.budget.drop(old);
    if (copy) this.owner.budget.keep(copy);
    this.owner.noteSize();
  }

  #setInFlight(packetId: number, state: "not kept" | "received" | undefined): void {
    const old = this.#inFlight?.get(packetId);
    if (old === undefined) return;
    if (typeof old === "object") this.#drop(old);
    if (state) this.#inFlight?.set(packetId, state);
    else {
      this.#inFlight?.delete(packetId);
      this.owner.charge(-COST.packetId);
    }
  }

  #noteRoom(): void {
    if (this.owner.wire && this.queuedBytes > QUEUE_BYTES / 2) return;
    this.#room?.made.abort();
    this.#room = undefined;
  }

  #hasExpired(entry: Copy | Catchup | undefined): boolean {
    if (!entry || "feed" in entry) return false;
    return hasExpired(entry.shared.publication, this.owner.clock.monotonic());
  }

  #dropUnsent(isDropped: (entry: Copy | Catchup) => boolean): void {
    for (const entry of this.#unsent.splice(0)) {
      if (isDropped(entry)) this.#drop(entry);
      else this.#unsent.push(entry);
    }
  }

  #keep(entry: Copy | Catchup): void {
    if ("feed" in entry) this.owner.budget.bytes += costOfEntry(entry);
    else this.owner.budget.keep(entry);
    this.queuedBytes += costOfEntry(entry);
    this.owner.noteSize();
  }

  #drop(entry: Copy | Catchup): void {
    if ("feed" in entry) this.owner.budget.bytes -= costOfEntry(entry);
    else this.owner.budget.drop(entry);
    this.queuedBytes -= costOfEntry(entry);
    this.owner.noteSize();
  }

  /** Far fewer are in flight than there are ids. */
  #takeId(): number {
    do {
      this.#lastId = this.#lastId % HIGHEST_ID + 1;
    } while (this.#inFlight?.has(this.#lastId));
    return this.#lastId;
  }
}

function costOfEntry(entry: Copy | Catchup): number {
  if ("shared" in entry) return entry.shared.cost;
  return COST.feed + entry.feed.filter.length + entry.feed.batchBytes;
}

export function termsOf(publication: Publication, { qos, keepsRetain, id }: Subscription): Terms {
  return {
    qos: Math.min(publication.qos, qos),
    retain: publication.retain && keepsRetain,
    subscriptionId: id,
  };
}
