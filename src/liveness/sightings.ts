/** Keeps the last-seen times of unchanged heartbeats in memory, and writes them together. */
import { getLogger } from "@logtape/logtape";
import type { Clock, Monotonic, WallTime } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { bisect } from "../registry/bisect.ts";
import { Locked } from "../registry/errors.ts";
import type { Sighting } from "../registry/parts/liveness.ts";
import type { Presence } from "../registry/records.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites } from "../registry/writes.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 5000;

export class Sightings {
  /** Set by whoever keeps our lease. Times may be deferred only while that runs. */
  leaseEnd: Monotonic | undefined;
  readonly #unwritten = new Map<string, WallTime>();
  #unwrittenSince: WallTime = 0;
  readonly #complaints = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });

  constructor(readonly store: Writable, readonly clock: Clock) {}

  /** Every heartbeat before this time is written; undefined if all are. */
  get unwrittenSince(): WallTime | undefined {
    return this.size > 0 ? this.#unwrittenSince : undefined;
  }

  get size(): number {
    return this.#unwritten.size;
  }

  has(id: string): boolean {
    return this.#unwritten.has(id);
  }

  /** The presence, with its unwritten last-seen if it has one. */
  fresh(presence: Presence): Presence {
    const last_seen = this.#unwritten.get(presence.id) ?? presence.last_seen;
    return last_seen > presence.last_seen ? { ...presence, last_seen } : presence;
  }

  /** Whether {@link defer} may be used now. If not, the caller must write the time itself. */
  get canDefer(): boolean {
    return this.leaseEnd !== undefined && this.clock.monotonic() < this.leaseEnd;
  }

  defer(id: string, time: WallTime): void {
    if (this.size === 0) this.#unwrittenSince = time;
    this.#unwritten.set(id, time);
  }

  /** For a device whose newer last-seen the caller writes. */
  drop(id: string): void {
    this.#unwritten.delete(id);
  }

  /** Writes them all. One that the database will not take stays for the next time. */
  async flush(): Promise<void> {
    const start = this.clock.wall();
    let oldest = start;
    const alone = (id: string, error: unknown): void => {
      oldest = Math.min(oldest, this.#unwrittenSince);
      // Another worker's lock is routine.
      if (error instanceof Locked || !this.#complaints.allow(id)) return;
      log.warn("cannot write the last-seen of {id}: {cause}", { id, cause: messageOf(error) });
    };
    for (const some of chunks([...this.#unwritten.keys()], DEVICES_PER_TRANSACTION)) {
      await bisect(this.store, some, (ids) => this.#write(ids), alone);
    }
    this.#unwrittenSince = oldest;
  }

  async #write(ids: string[]): Promise<void> {
    const { store, clock } = this;
    const sightings = ids.flatMap((id): Sighting[] => {
      const last_seen = this.#unwritten.get(id);
      return last_seen === undefined ? [] : [{ id, last_seen }];
    });
    await store.transaction(async (transaction) => {
      const presences = await transaction.presences(ids);
      const now = clock.wall();
      const writes = noWrites();
      for (const sighting of sightings) {
        const stored = presences.get(sighting.id);
        const last_seen = Math.min(sighting.last_seen, now);
        // Another worker may have heard it since. A stamp in the future is from a wrong clock.
        if (!stored || (stored.last_seen >= last_seen && stored.last_seen <= now)) continue;
        writes.presence.update.push({ ...stored, last_seen });
      }
      await transaction.write(writes);
    });
    for (const { id, last_seen } of sightings) {
      const heardAgain = this.#unwritten.get(id) !== last_seen;
      if (!heardAgain) this.#unwritten.delete(id);
    }
  }
}
