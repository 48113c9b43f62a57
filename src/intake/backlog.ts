/** Messages received and not yet stored, as raw bytes, in order. */
import { Buffer } from "node:buffer";
import type { Clock, Monotonic, WallTime } from "../lib/clock.ts";
import { LIMITS } from "../protocol/announcement.ts";

/** When the broker first sent a message, among the others. */
export interface SendOrder {
  place: number;
  isAfter(other: SendOrder): boolean;
}

export interface Message {
  /** Of an oversized payload, only the start is kept. */
  payload: Uint8Array;
  /** The payload's length as it came. */
  size: number;
  /** The broker replayed it from its retained store. */
  retained: boolean;
  /** Whether it was published with the retain flag. Unset, the broker does not show that. */
  publishedRetained?: boolean;
  redelivered: boolean;
  /** The broker may have kept it while we were away, for nobody knows how long. */
  wasQueued?: boolean;
  /** From a link whose messages may come out of order. */
  order?: SendOrder;
  /** Called once its outcome is final. One that had to wait is settled after later ones. */
  settle(): void;
  receivedAt: Monotonic;
  /** When it first came, if that was to an earlier run of the worker. */
  date?: WallTime;
}

export const BACKLOG_BYTES = 16 * 2 ** 20;
/** About what the objects around a payload take, so that tiny messages are bounded too. */
const OVERHEAD_BYTES = 512;
const OVERSIZED_START = 1024;
/** Larger batches need fewer commits, but raise the peak of memory and hold up the sockets. */
export const BATCH = { messages: 100, bytes: 2 ** 18 };
/**
 * Redeliveries that were stored already are recognised by comparing a device's messages with each
 * other, which works only within one batch. So their batches are larger.
 */
const REDELIVERED_BATCH = { messages: 4000, bytes: 4 * 2 ** 20 };

export class Backlog {
  /** All that is not yet released, in order. */
  readonly unstored = new Set<Message>();
  #queue: Message[] = [];
  #bytes = 0;
  #room: PromiseWithResolvers<void> | undefined;

  constructor(readonly clock: Clock) {}

  get length(): number {
    return this.unstored.size;
  }

  /** Those not yet taken. */
  get queued(): number {
    return this.#queue.length;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Senders must wait for {@link room} before they read more. */
  get full(): boolean {
    return this.#bytes >= BACKLOG_BYTES;
  }

  get next(): Message | undefined {
    return this.#queue[0];
  }

  get hasWholeBatch(): boolean {
    return this.queued >= this.#batch.messages || this.#bytes >= this.#batch.bytes;
  }

  get #batch(): typeof BATCH {
    return this.next?.redelivered ? REDELIVERED_BATCH : BATCH;
  }

  add(message: Omit<Message, "receivedAt">): Message {
    const { payload, size } = message;
    // A payload is a view that would keep a whole socket buffer alive, so it is copied.
    const kept = Buffer.from(
      size > LIMITS.payloadBytes ? payload.subarray(0, OVERSIZED_START) : payload,
    );
    const added = { ...message, payload: kept, receivedAt: this.clock.monotonic() };
    this.#queue.push(added);
    this.unstored.add(added);
    this.#bytes += kept.length + OVERHEAD_BYTES;
    return added;
  }

  /** The oldest messages, up to a batch. They count until {@link release}. */
  take(): Message[] {
    let count = 0;
    const most = Math.min(this.#queue.length, this.#batch.messages);
    for (let bytes = 0; count < most && bytes < this.#batch.bytes; count++) {
      // Redeliveries start a batch of their own, to be compared with all that came before them.
      if (this.#queue[count].redelivered && !this.#queue[0].redelivered) break;
      bytes += this.#queue[count].payload.length;
    }
    return this.#queue.splice(0, count);
  }

  release(message: Message): void {
    this.unstored.delete(message);
    this.#bytes -= message.payload.length + OVERHEAD_BYTES;
    if (this.full) return;
    this.#room?.resolve();
    this.#room = undefined;
  }

  room(): Promise<void> {
    if (!this.full) return Promise.resolve();
    this.#room ??= Promise.withResolvers();
    return this.#room.promise;
  }
}
