/** Messages received and not yet stored, as raw bytes, in order. */
import { LIMITS } from "../protocol/announcement.ts";

/** When the broker first sent a message, among the others. */
export interface Sent {
  place: number;
  isAfter(other: Sent): boolean;
}

export interface Message {
  payload: Uint8Array;
  /** The payload's length as it came, if the link has kept only its start. */
  size?: number;
  retained: boolean;
  redelivered: boolean;
  /** From a link whose messages may come out of order. */
  order?: Sent;
  /** Called once its outcome is final. One that had to wait is settled after later ones. */
  settle(): void;
}

export interface Queued extends Message {
  /** The payload's length as it came; of an oversized one only the start is kept. */
  size: number;
  /** Monotonic. */
  receivedAt: number;
  /** Of the payload, once that has been looked up. */
  hash?: string;
}

export const BACKLOG_BYTES = 16 * 2 ** 20;
/** About what the objects around a payload take, so that tiny messages are bounded too. */
const OVERHEAD_BYTES = 512;
const OVERSIZED_START = 1024;
const SLAB_BYTES = 64 * 1024;
export const BATCH = { messages: 500, bytes: 2 ** 20 };
/** Only side by side can the stored ones among them be recognised, so this spans several batches. */
const REDELIVERED_BATCH = { messages: 4000, bytes: 4 * 2 ** 20 };

export class Backlog {
  #queue: Queued[] = [];
  #length = 0;
  #bytes = 0;
  #slab = new Uint8Array();
  #room: PromiseWithResolvers<void> | undefined;

  /** All that is not yet released. */
  get length(): number {
    return this.#length;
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

  get next(): Queued | undefined {
    return this.#queue[0];
  }

  get holdsWholeBatch(): boolean {
    return this.queued >= this.#batch.messages || this.#bytes >= this.#batch.bytes;
  }

  get #batch(): typeof BATCH {
    return this.next?.redelivered ? REDELIVERED_BATCH : BATCH;
  }

  add({ payload, size = payload.length, retained, redelivered, order, settle }: Message): void {
    const kept = this.#copy(
      size > LIMITS.payloadBytes ? payload.subarray(0, OVERSIZED_START) : payload,
    );
    const receivedAt = performance.now();
    this.#queue.push({
      payload: kept,
      size,
      retained,
      redelivered,
      order,
      settle,
      receivedAt,
      hash: undefined,
    });
    this.#length++;
    this.#bytes += kept.length + OVERHEAD_BYTES;
  }

  /** The oldest messages, up to a batch. They count until {@link release}. */
  take(): Queued[] {
    let count = 0;
    const most = Math.min(this.#queue.length, this.#batch.messages);
    for (let bytes = 0; count < most && bytes < this.#batch.bytes; count++) {
      // Redeliveries start a batch of their own, to be compared with all that came before them.
      if (this.#queue[count].redelivered && !this.#queue[0].redelivered) break;
      bytes += this.#queue[count].payload.length;
    }
    return this.#queue.splice(0, count);
  }

  release({ payload }: Queued): void {
    this.#length--;
    this.#bytes -= payload.length + OVERHEAD_BYTES;
    if (this.full) return;
    this.#room?.resolve();
    this.#room = undefined;
  }

  room(): Promise<void> {
    if (!this.full) return Promise.resolve();
    return (this.#room ??= Promise.withResolvers()).promise;
  }

  /** A payload is a view that would keep a whole socket buffer alive. Slabs save an allocation each. */
  #copy(payload: Uint8Array): Uint8Array {
    if (payload.length > SLAB_BYTES / 8) return new Uint8Array(payload);
    if (payload.length > this.#slab.length) this.#slab = new Uint8Array(SLAB_BYTES);
    const copy = this.#slab.subarray(0, payload.length);
    this.#slab = this.#slab.subarray(payload.length);
    copy.set(payload);
    return copy;
  }
}
