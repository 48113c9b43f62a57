/**
 * The embedded broker's retained messages. aedes keeps them without a limit, and tests every one
 * against every new subscription, which stalls the worker when a fleet reconnects.
 */
import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import type { Aedes, PublishPacket } from "aedes";

const LIMIT_MIB = 12;
const OVERHEAD_BYTES = 150;

/** The payload is text of a byte a character, which takes far less memory than a buffer. */
type Kept = { qos: number; payload: string };

const cost = (topic: string, bytes: number): number => OVERHEAD_BYTES + 2 * topic.length + bytes;

function matches(filter: string[], topic: string[]): boolean {
  const differs = filter.findIndex((level, i) =>
    i >= topic.length || !["+", topic[i]].includes(level)
  );
  return differs < 0 ? filter.length === topic.length : filter[differs] === "#";
}

export function boundRetained(aedes: Aedes, reached: (limit: string) => void): void {
  const all = new Map<string, Kept>();
  let bytes = 0;

  /** One that does not fit still clears its topic, so that no stale value is served. */
  function store({ topic, qos, payload }: PublishPacket): void {
    const old = all.get(topic);
    if (old) bytes -= cost(topic, old.payload.length);
    all.delete(topic);
    if (payload.length === 0) return;
    if (bytes + cost(topic, payload.length) > LIMIT_MIB * 2 ** 20) {
      return reached(`retained messages take ${LIMIT_MIB} MiB, so more are not retained`);
    }
    all.set(topic, { qos, payload: (payload as Buffer).toString("latin1") });
    bytes += cost(topic, payload.length);
  }

  function* matching(filters: string[]): Generator<object> {
    for (const filter of filters) {
      const start = filter.replace(/\/?[+#].*/s, "");
      const levels = filter.split("/");
      for (const topic of start === filter ? [filter] : [...all.keys()]) {
        const kept = topic.startsWith(start) && matches(levels, topic.split("/")) && all.get(topic);
        if (kept) yield { topic, qos: kept.qos, payload: Buffer.from(kept.payload, "latin1") };
      }
    }
  }

  Object.assign((aedes as unknown as { persistence: object }).persistence, {
    storeRetained: (packet: PublishPacket) => Promise.try(() => store(packet)),
    createRetainedStreamCombi: (filters: string[]) => Readable.from(matching(filters)),
  });
}
