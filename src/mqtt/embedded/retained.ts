/** The embedded broker's retained messages, within a limit. */
import { Buffer } from "node:buffer";
import { matcher } from "./filters.ts";
import type { Publication } from "./session.ts";

const LIMIT_MIB = 12;
const OVERHEAD_BYTES = 150;

const cost = (topic: string, bytes: number): number => OVERHEAD_BYTES + 2 * topic.length + bytes;

export class Retained {
  /** The payload is text of a byte a character, which takes far less memory than a buffer. */
  readonly #all = new Map<string, { qos: number; payload: string }>();
  #bytes = 0;

  constructor(readonly reached: (limit: string) => void) {}

  /** One that does not fit still clears its topic, so that no stale value is served. */
  store({ topic, qos, payload }: Publication): void {
    const old = this.#all.get(topic);
    if (old) this.#bytes -= cost(topic, old.payload.length);
    this.#all.delete(topic);
    if (payload.length === 0) return;
    if (this.#bytes + cost(topic, payload.length) > LIMIT_MIB * 2 ** 20) {
      return this.reached(`retained messages take ${LIMIT_MIB} MiB, so more are not retained`);
    }
    this.#all.set(topic, { qos, payload: payload.toString("latin1") });
    this.#bytes += cost(topic, payload.length);
  }

  /** Each is read only when it is asked for, so a slow subscriber gets no outdated value. */
  *matching(filter: string): Generator<Publication> {
    const topics = /[+#]/.test(filter) ? [...this.#all.keys()].filter(matcher(filter)) : [filter];
    for (const topic of topics) {
      const kept = this.#all.get(topic);
      if (!kept) continue;
      yield { topic, qos: kept.qos, retain: true, payload: Buffer.from(kept.payload, "latin1") };
    }
  }
}
