/** Keeps the last-seen of unchanged heartbeats in memory, and writes them together. */
import { getLogger } from "@logtape/logtape";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { backoff, pause } from "../lib/time.ts";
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
  database: Condition;
  /** Unset, nothing waits. */
  everyMs: number | undefined;
  /** Other workers may judge the same devices, so the database must show that sightings wait. */
  shared: boolean;
  shortestTimeout(): number;
}

export class Sightings {
  readonly waiting = new Map<string, number>();
  readonly #complaints = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });
  readonly #id = crypto.randomUUID();
  /** Monotonic. Sightings may wait only until then: while our hold runs, and not after a stop. */
  #heldUntil: number;

  constructor(readonly options: SightingsOptions) {
    this.#heldUntil = options.everyMs && !options.shared ? Infinity : -Infinity;
  }

  /** The presence with what waits for it. */
  fresh(presence: Presence): Presence {
    const last_seen = this.waiting.get(presence.id) ?? -Infinity;
    return last_seen > presence.last_seen ? { ...presence, last_seen } : presence;
  }

  /** Takes a sighting that `mayWait`, if it can. If not, the caller must write it. */
  take(id: string, time: number, mayWait: boolean): boolean {
    const waits = mayWait && performance.now() < this.#heldUntil;
    if (waits) this.waiting.set(id, time);
    else this.waiting.delete(id);
    return waits;
  }

  /** Once the signal aborts, it ends as soon as all is written. */
  async run(signal: AbortSignal): Promise<void> {
    const { everyMs, shared, shortestTimeout, database } = this.options;
    // No device is lost while its sighting waits, and among workers none while any sighting does.
    const interval = (): number => Math.min(everyMs!, shortestTimeout() / (shared ? 10 : 1));
    for (let last = -Infinity, failures = 0; everyMs;) {
      const isLast = signal.aborted;
      if (isLast || failures > 0 || performance.now() - last >= interval()) {
        last = performance.now();
        try {
          await this.#flush(isLast ? 0 : interval() + SLACK_MS);
          failures = 0;
          database.ok("sightings");
        } catch (error) {
          if (++failures >= FAILURES_TO_REPORT) database.fail("sightings", messageOf(error));
        }
        if (isLast && this.waiting.size === 0) return;
      }
      await pause(failures > 0 ? backoff(failures) : TICK_MS, isLast ? undefined : signal);
    }
  }

  async #flush(holdMs: number): Promise<void> {
    const { store, shared } = this.options;
    const [start, started] = [Date.now(), performance.now()];
    if (holdMs === 0) this.#heldUntil = -Infinity;
    // Another worker's lock is routine. What stays behind is tried with the next write.
    const alone = (id: string, error: unknown): void => {
      if (error instanceof Locked || !this.#complaints.allow(id)) return;
      log.warn("cannot write the last-seen of {id}: {cause}", { id, cause: messageOf(error) });
    };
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
