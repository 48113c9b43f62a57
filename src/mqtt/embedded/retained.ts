/** The embedded broker's retained messages, within a limit. */
import { Buffer } from "node:buffer";
import { type Clock, earliest } from "../../lib/clock.ts";
import { matcher } from "./filters.ts";
import { hasExpired, type Publication } from "./publication.ts";

const LIMIT_MIB = 12;
const OVERHEAD_BYTES = 170;

/** Its payload is text of a byte a character, which takes far less memory than a buffer. */
type Kept = Pick<Publication, "qos" | "properties" | "expiresAt"> & { payload: string };

function cost(topic: string, { payload, properties = "" }: Kept): number {
  return OVERHEAD_BYTES + 2 * topic.length + payload.length + properties.length;
}

export class Retained {
  readonly #all = new Map<string, Kept>();
  #bytes = 0;
  /** No message expires before this. */
  #soonest: Pick<Kept, "expiresAt"> = {};

  constructor(readonly clock: Clock, readonly reached: (limit: string) => void) {}

  /** One that does not fit still clears its topic, so that no stale value is served. */
  store({ topic, qos, payload, properties, expiresAt }: Publication, isExempt: boolean): void {
    this.#delete(topic);
    if (payload.length === 0) return;
    const kept = { qos, payload: payload.toString("latin1"), properties, expiresAt };
    const fits = (): boolean => isExempt || this.#bytes + cost(topic, kept) <= LIMIT_MIB * 2 ** 20;
    if (!fits()) this.#deleteExpired();
    if (!fits()) {
      return this.reached(`retained messages take ${LIMIT_MIB} MiB, so more are not retained`);
    }
    this.#all.set(topic, kept);
    this.#bytes += cost(topic, kept);
    this.#noteExpiry(kept);
  }

  /** Each is read only when it is asked for, so a slow subscriber gets no outdated value. */
  *matching(filter: string): Generator<Publication> {
    const topics = /[+#]/.test(filter) ? [...this.#all.keys()].filter(matcher(filter)) : [filter];
    for (const topic of topics) {
      const kept = this.#all.get(topic);
      if (kept) {
        yield { ...kept, topic, retain: true, payload: Buffer.from(kept.payload, "latin1") };
      }
    }
  }

  #delete(topic: string): void {
    const old = this.#all.get(topic);
    if (old) this.#bytes -= cost(topic, old);
    this.#all.delete(topic);
  }

  #deleteExpired(): void {
    const now = this.clock.monotonic();
    if (!hasExpired(this.#soonest, now)) return;
    this.#soonest = {};
    for (const [topic, kept] of this.#all) {
      if (hasExpired(kept, now)) this.#delete(topic);
      else this.#noteExpiry(kept);
    }
  }

  #noteExpiry({ expiresAt }: Kept): void {
    if (expiresAt !== undefined) {
      this.#soonest = { expiresAt: earliest(expiresAt, this.#soonest.expiresAt) };
    }
  }
}
