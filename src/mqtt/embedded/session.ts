/** One client's session at the embedded broker: its filters, and the messages on their way to it. */
import type { Buffer } from "node:buffer";
import { HIGHEST_ID, publishHeader, pubrel } from "../packet.ts";

export interface Publication {
  topic: string;
  payload: Buffer;
  qos: number;
  retain: boolean;
}

/** A client's connection. */
export interface Wire {
  /** A bridge gets no echo of its own messages, and gets the retain flag as it was published. */
  readonly isBridge: boolean;
  readonly isOpen: boolean;
  /** If the client is behind, gives a promise for when it has caught up, or has been dropped. */
  write(...parts: Buffer[]): Promise<void> | undefined;
}

/** One message, which several sessions may have queued. */
export interface Shared {
  publication: Publication;
  /** About the memory that it takes. */
  cost: number;
  queues: number;
}

/** How one session is to get a message. */
export type Terms = Pick<Publication, "qos" | "retain">;

interface Queued extends Terms {
  shared: Shared;
  /** At QoS 2 it is `received` once the client has said so, and then only its release is resent. */
  state: "unsent" | "sent" | "received";
}

export class Session {
  wire: Wire | undefined;
  readonly filters = new Set<string>();
  /** The ids of QoS 2 messages from the client that it has not released yet. */
  unreleased: Set<number> | undefined;
  queuedBytes = 0;
  /** By packet id, oldest first. Most sessions never have one. */
  #queue: Map<number, Queued> | undefined;
  #lastId = 0;

  constructor(readonly id: string, readonly isPersistent: boolean) {}

  /** Sends it if the client is connected, and does not keep it. */
  send({ topic, payload }: Publication, terms: Terms): Promise<void> | undefined {
    if (!this.wire?.isOpen) return undefined;
    const packetId = terms.qos > 0 ? this.#takeId() : 0;
    const header = publishHeader({ topic, ...terms, dup: false, packetId }, payload.length);
    return this.wire.write(header, payload);
  }

  /** As {@link send}, but keeps it until the client has acknowledged it. */
  enqueue(shared: Shared, { qos, retain }: Terms): Promise<void> | undefined {
    const packetId = this.#takeId();
    const queued: Queued = { shared, qos, retain, state: "unsent" };
    this.#queue ??= new Map();
    this.#queue.set(packetId, queued);
    this.queuedBytes += shared.cost;
    return this.#transmit(packetId, queued);
  }

  /** For a new connection. */
  sendQueue(): void {
    for (const [packetId, queued] of this.#queue ?? []) this.#transmit(packetId, queued);
  }

  markReceived(packetId: number): void {
    const queued = this.#queue?.get(packetId);
    if (queued) queued.state = "received";
  }

  /** Gives the message that had this id, if there was one. */
  dequeue(packetId: number): Shared | undefined {
    const shared = this.#queue?.get(packetId)?.shared;
    this.#queue?.delete(packetId);
    if (this.#queue?.size === 0) this.#queue = undefined;
    this.queuedBytes -= shared?.cost ?? 0;
    return shared;
  }

  get queuedIds(): number[] {
    return [...this.#queue?.keys() ?? []];
  }

  #transmit(packetId: number, queued: Queued): Promise<void> | undefined {
    if (!this.wire?.isOpen) return undefined;
    const { shared: { publication: { topic, payload } }, qos, retain, state } = queued;
    if (state === "received") return this.wire.write(pubrel(packetId));
    queued.state = "sent";
    const header = { topic, qos, retain, dup: state === "sent", packetId };
    return this.wire.write(publishHeader(header, payload.length), payload);
  }

  /** The limit on a queue keeps it far shorter than there are ids. */
  #takeId(): number {
    do {
      this.#lastId = this.#lastId % HIGHEST_ID + 1;
    } while (this.#queue?.has(this.#lastId));
    return this.#lastId;
  }
}
