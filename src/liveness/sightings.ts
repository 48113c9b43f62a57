/** Keeps the last-seen times of unchanged heartbeats in memory, and writes them together. */
import { getLogger } from "@logtape/logtape";
import { type Clock, type Monotonic, msBetween, plus, type WallTime } from "../lib/clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { backoff, pause } from "../lib/time.ts";
import { bisect } from "../registry/bisect.ts";
import type { Presence } from "../registry/records.ts";
import { Locked, type Sighting, type Store } from "../registry/store.ts";
import { noWrites } from "../registry/writes.ts";
import type { Timeouts } from "./timeouts.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 5000;
const TICK_MS = 100;
/** A lease outlasts the next write by this much, so that a slow one does not end it. */
const SLACK_MS = 3000;
/** Other workers cannot judge beyond our last write, so among them we write more often. */
const SHARED_WRITES_PER_TIMEOUT = 10;

export interface SightingsOptions {
  store: Store;
  clock: Clock;
  database: Condition;
  timeouts: Timeouts;
  /** Unset, every sighting is written at once. */
  everyMs: number | undefined;
  /** Other workers may judge the same devices, so a lease must tell them of unwritten times. */
  shared: boolean;
}

export class Sightings {
  readonly #unwritten = new Map<string, WallTime>();
  readonly #complaints = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });
  readonly #id = crypto.randomUUID();
  #leaseEnd: Monotonic | undefined;
  #stopping = false;

  constructor(readonly options: SightingsOptions) {}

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
    const { everyMs, shared, clock } = this.options;
    if (everyMs === undefined || this.#stopping) return false;
    return !shared || (this.#leaseEnd !== undefined && clock.monotonic() < this.#leaseEnd);
  }

  defer(id: string, time: WallTime): void {
    this.#unwritten.set(id, time);
  }

  /** For a device whose newer last-seen the caller writes. */
  drop(id: string): void {
    this.#unwritten.delete(id);
  }

  /** Once the signal aborts, it ends as soon as all is written. */
  async run(signal: AbortSignal): Promise<void> {
    const { everyMs, shared, timeouts, database, clock } = this.options;
    if (everyMs === undefined) return;
    let last: Monotonic | undefined;
    let failures = 0;
    while (true) {
      this.#stopping = signal.aborted;
      const now = clock.monotonic();
      const mostMs = (timeouts.shortest ?? Infinity) / (shared ? SHARED_WRITES_PER_TIMEOUT : 1);
      const intervalMs = Math.min(everyMs, mostMs);
      const isTime = last === undefined || msBetween(last, now) >= intervalMs;
      if (isTime || failures > 0 || this.#stopping) {
        last = now;
        try {
          await this.#flush(this.#stopping ? 0 : intervalMs + SLACK_MS);
          failures = 0;
          database.ok("sightings");
        } catch (error) {
          failures++;
          if (failures >= FAILURES_TO_REPORT) database.fail("sightings", messageOf(error));
        }
        if (this.#stopping && this.size === 0) return;
      }
      await pause(failures > 0 ? backoff(failures) : TICK_MS, this.#stopping ? undefined : signal);
    }
  }

  async #flush(leaseMs: number): Promise<void> {
    const { store, shared, clock } = this.options;
    const start = clock.wall();
    const leaseEnd = plus(clock.monotonic(), leaseMs);
    // Another worker's lock is routine. What stays behind is tried with the next write.
    const alone = (id: string, error: unknown): void => {
      if (error instanceof Locked || !this.#complaints.allow(id)) return;
      log.warn("cannot write the last-seen of {id}: {cause}", { id, cause: messageOf(error) });
    };
    for (const some of chunks([...this.#unwritten.keys()], DEVICES_PER_TRANSACTION)) {
      await bisect(store, some, (ids) => this.#write(ids), alone);
    }
    if (!shared) return;
    const writes = noWrites();
    writes.leases.delete.push(this.#id);
    if (leaseMs > 0 || this.size > 0) {
      const from = this.#unwritten.values().reduce((a, b) => Math.min(a, b), start);
      writes.leases.insert.push({ id: this.#id, from, until: Math.ceil(start + leaseMs) });
    }
    await store.transaction((transaction) => transaction.write(writes));
    this.#leaseEnd = leaseEnd;
  }

  async #write(ids: string[]): Promise<void> {
    const { store, clock } = this.options;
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
