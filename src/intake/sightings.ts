/** Keeps the last-seen of unchanged heartbeats in memory, and writes them together. */
import { getLogger } from "@logtape/logtape";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { pause } from "../lib/time.ts";
import { apart } from "../registry/apart.ts";
import type { Presence } from "../registry/records.ts";
import { Locked, type Store } from "../registry/store.ts";
import { noWrites } from "../registry/writes.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 5000;
const TICK_MS = 100;
/** A hold outlasts the next write by this much, so that a slow one does not end it. */
const SLACK_MS = 3000;

export interface SightingsOptions {
  store: Store;
  /** Unset, nothing waits. */
  everyMs: number | undefined;
  /** Other workers may judge the same devices, so the database must show that sightings wait. */
  shared: boolean;
  shortestTimeout(): number;
}

export class Sightings {
  readonly waiting = new Map<string, number>();
  readonly #id = crypto.randomUUID();
  /** Monotonic. Sightings may wait only while our hold runs. */
  #heldUntil = -Infinity;

  constructor(readonly options: SightingsOptions) {}

  /** The presence with what waits for it. */
  fresh(presence: Presence): Presence {
    const last_seen = this.waiting.get(presence.id) ?? -Infinity;
    return last_seen > presence.last_seen ? { ...presence, last_seen } : presence;
  }

  /** Takes a sighting that `mayWait`, if it can. If not, the caller must write it. */
  take(id: string, time: number, mayWait: boolean): boolean {
    const { everyMs, shared } = this.options;
    const waits = mayWait && !!everyMs && (!shared || performance.now() < this.#heldUntil);
    if (waits) this.waiting.set(id, time);
    else this.waiting.delete(id);
    return waits;
  }

  /** Writes once more when the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const { everyMs, shared, shortestTimeout } = this.options;
    const errors = new Throttle({ windowMs: 600_000, perKey: 1, total: 1 });
    const complain = (error: unknown): void => {
      const cause = messageOf(error);
      if (errors.allow("")) log.warn("cannot write last-seen, retrying: {cause}", { cause });
    };
    // No device is lost while its sighting waits, and among workers none while any sighting does.
    const interval = (): number => Math.min(everyMs!, shortestTimeout() / (shared ? 10 : 1));
    for (let last = -Infinity; everyMs && !signal.aborted; await pause(TICK_MS, signal)) {
      if (performance.now() - last < interval()) continue;
      last = performance.now();
      await this.#flush(interval() + SLACK_MS, complain).catch(complain);
    }
    // Each try gives another worker's lock some time to end.
    for (let tries = 0; everyMs && (tries === 0 || this.waiting.size > 0); tries++) {
      await pause(tries && TICK_MS).then(() => this.#flush(0, complain)).catch(complain);
    }
  }

  async #flush(holdMs: number, complain: (error: unknown) => void): Promise<void> {
    const { store, shared } = this.options;
    const [start, started] = [Date.now(), performance.now()];
    if (holdMs === 0) this.#heldUntil = -Infinity;
    // Another worker's lock is routine. What stays behind is tried with the next write.
    const alone = (_: string, error: unknown): unknown =>
      error instanceof Locked || complain(error);
    for (const some of chunks([...this.waiting.keys()], DEVICES_PER_TRANSACTION)) {
      await apart(store, some, (ids) => this.#write(ids), alone);
    }
    if (!shared) return;
    const held_from = this.waiting.values().reduce((a, b) => Math.min(a, b), start);
    const held_until = holdMs > 0 || this.waiting.size > 0 ? Math.ceil(start + holdMs) : undefined;
    const hold = { id: this.#id, held_from, held_until };
    await store.transaction((transaction) => transaction.write({ ...noWrites(), hold }));
    this.#heldUntil = started + holdMs;
  }

  async #write(ids: string[]): Promise<void> {
    const times = ids.map((id) => this.waiting.get(id));
    await this.options.store.transaction(async (transaction) => {
      const [presences, writes, now] = [await transaction.presences(ids), noWrites(), Date.now()];
      ids.forEach((id, i) => {
        const [stored, last_seen] = [presences.get(id), Math.min(times[i] ?? NaN, now)];
        // Another worker may have heard it since. A stamp in the future is from a wrong clock.
        if (!stored || !last_seen || (stored.last_seen >= last_seen && stored.last_seen <= now)) {
          return;
        }
        writes.presence.update.push({ ...stored, last_seen });
      });
      await transaction.write(writes);
    });
    ids.forEach((id, i) => this.waiting.get(id) === times[i] && this.waiting.delete(id));
  }
}
