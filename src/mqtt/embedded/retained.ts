/** The embedded broker's retained messages, within a limit. */
import { Buffer } from "node:buffer";
import { type Clock, earliest } from "../../lib/clock.ts";
import { share, type Shared } from "./budget.ts";
import { hasExpired, type Publication } from "./publication.ts";
import { TopicTree } from "./topic_tree.ts";

const LIMIT_MIB = 18;
const OVERHEAD_BYTES = 170;
/** A subscriber looks up so many at a time, and so holds little however many match. */
const BATCH = 2048;

/** Its payload is text of a byte a character, which takes far less memory than a buffer. */
type RetainedMessage = Pick<Publication, "topic" | "qos" | "properties" | "expiresAt"> & {
  payload: string;
};

function cost({ topic, payload, properties = "" }: RetainedMessage): number {
  return OVERHEAD_BYTES + 2 * topic.length + payload.length + properties.length;
}

export class Retained {
  /** The messages are numbered as they come. A topic's new value has a new number. */
  lastNumber = 0;
  readonly #numbers = new TopicTree<number>();
  readonly #all = new Map<number, RetainedMessage>();
  readonly #inUse = new Map<number, Shared>();
  #bytes = 0;
  /** No message expires before this. */
  #soonest: Pick<RetainedMessage, "expiresAt"> = {};

  constructor(readonly clock: Clock, readonly reached: (limit: string) => void) {}

  /** One that does not fit still clears its topic, so that no stale value is served. */
  store({ topic, qos, payload, properties, expiresAt }: Publication, isExempt: boolean): void {
    if (payload.length === 0) return this.#delete(topic);
    const kept = { topic, qos, payload: payload.toString("latin1"), properties, expiresAt };
    this.#forget(topic);
    this.#numbers.set(topic, ++this.lastNumber);
    this.#all.set(this.lastNumber, kept);
    this.#bytes += cost(kept);
    this.#noteExpiry(kept);
    if (this.#isOverLimit) this.#deleteExpired();
    if (isExempt || !this.#isOverLimit) return;
    this.#delete(topic);
    this.reached(`retained messages take ${LIMIT_MIB} MiB, so more are not retained`);
  }

  /** The first numbers above `after` of the messages that match. */
  numbersFor(filter: string, after: number, upTo: number): Float64Array {
    const all = this.#numbers.topicsFor(filter).filter((one) => one > after && one <= upTo);
    return new Float64Array(all).sort().slice(0, BATCH);
  }

  /** The caller must keep it. All who do so at one time share it. */
  get(number: number): Shared | undefined {
    const kept = this.#all.get(number);
    if (!kept) return undefined;
    const shared = this.#inUse.get(number) ?? {
      ...share({ ...kept, retain: true, payload: Buffer.from(kept.payload, "latin1") }),
      onUnused: () => this.#inUse.delete(number),
    };
    this.#inUse.set(number, shared);
    return shared;
  }

  get #isOverLimit(): boolean {
    return this.#bytes + this.#numbers.bytes > LIMIT_MIB * 2 ** 20;
  }

  #forget(topic: string): void {
    const number = this.#numbers.get(topic) ?? 0;
    const old = this.#all.get(number);
    if (old) this.#bytes -= cost(old);
    this.#all.delete(number);
  }

  #delete(topic: string): void {
    this.#forget(topic);
    this.#numbers.delete(topic);
  }

  #deleteExpired(): void {
    const now = this.clock.monotonic();
    if (!hasExpired(this.#soonest, now)) return;
    this.#soonest = {};
    for (const kept of this.#all.values()) {
      if (hasExpired(kept, now)) this.#delete(kept.topic);
      else this.#noteExpiry(kept);
    }
  }

  #noteExpiry({ expiresAt }: RetainedMessage): void {
    if (expiresAt !== undefined) {
      this.#soonest = { expiresAt: earliest(expiresAt, this.#soonest.expiresAt) };
    }
  }
}

/**
 * The retained messages for a new subscription, oldest first. Each is read when its turn has come.
 * One that was replaced by then is left out: the subscriber gets the new value as that is published.
 */
export class Feed {
  isDone = false;
  readonly #upTo: number;
  #last = 0;
  #batch: Float64Array | undefined;
  #taken = 0;

  constructor(readonly retained: Retained, readonly filter: string) {
    this.#upTo = retained.lastNumber;
  }

  /** What it holds of the numbers that it has looked up. */
  get batchBytes(): number {
    return this.#batch?.byteLength ?? 0;
  }

  /** Takes a step, which may bring no message. */
  next(): Shared | undefined {
    const batch = this.#batch ??= this.retained.numbersFor(this.filter, this.#last, this.#upTo);
    if (this.#taken < batch.length) {
      this.#last = batch[this.#taken++];
      return this.retained.get(this.#last);
    }
    this.isDone = batch.length < BATCH;
    this.#batch = undefined;
    this.#taken = 0;
  }
}
