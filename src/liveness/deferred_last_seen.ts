/** Keeps the last-seen times of unchanged heartbeats in memory, and writes them together. */
import { getLogger } from "@logtape/logtape";
import { latest, msBetween } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { bisect } from "../registry/bisect.ts";
import { Locked } from "../registry/errors.ts";
import type { LastSeen } from "../registry/parts/liveness.ts";
import {
  type Beats,
  BEATS_TO_SHOW,
  type Heard,
  type Presence,
  UNCOUNTED,
} from "../registry/records.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites } from "../registry/writes.ts";
import type { WorkerLeases } from "./worker_leases.ts";
import { SHOWN } from "./heartbeat.ts";
import type { ListeningClock } from "./listening_clock.ts";
import type { Timeouts } from "./timeouts.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 5000;

/** Where no timeout is shorter. */
export const OLDEST_DEFERRED_MS = 3_600_000;

export interface DeferredLastSeenOptions {
  store: Writable;
  listeningClock: ListeningClock;
  workerLeases: Pick<WorkerLeases, "isShared" | "mayDefer" | "defersBelowMs">;
  timeouts: Timeouts;
}

export class DeferredLastSeen {
  readonly #unwritten = new Map<string, Heard & Beats>();
  readonly #complaints = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });

  constructor(readonly options: DeferredLastSeenOptions) {}

  get size(): number {
    return this.#unwritten.size;
  }

  has(id: string): boolean {
    return this.#unwritten.has(id);
  }

  /** The presence, with its unwritten last-seen if it has one. */
  fresh<T extends LastSeen>(presence: T): T {
    const heard = this.#unwritten.get(presence.id);
    return heard ? withLastSeen(presence, heard) : presence;
  }

  /** Keeps the time, if that is safe. If not, it gives false, and the caller must write it. */
  defer(stored: Presence, heard: Heard & Beats): boolean {
    const mayWait = this.options.workerLeases.mayDefer && heard.heard_at !== UNCOUNTED;
    if (!mayWait || this.#isNearlyLost(stored) || this.#looksSilent(stored)) return false;
    const { listeningClock } = this.options;
    listeningClock.deferringSince ??= listeningClock.handledUpTo;
    this.#unwritten.set(stored.id, heard);
    return true;
  }

  /** Whether a worker that goes by what is stored, and not by this heartbeat, could mark it lost. */
  #isNearlyLost({ heard_at }: Presence): boolean {
    const { timeouts, listeningClock, workerLeases } = this.options;
    const shortest = Math.min(timeouts.range?.shortest ?? Infinity, workerLeases.defersBelowMs);
    if (msBetween(heard_at, listeningClock.now()) < shortest) return false;
    // A lone worker has only its successor to fear. That would need two timeouts of stored silence,
    // which add up only across a break.
    const unbrokenFrom = listeningClock.unbrokenFrom(shortest);
    return workerLeases.isShared || unbrokenFrom === undefined || heard_at <= unbrokenFrom;
  }

  /** A command, which goes by what is written, could take it for silent and forget it. */
  #looksSilent({ last_seen }: Presence): boolean {
    const { timeouts, listeningClock } = this.options;
    const shortest = timeouts.range?.shortest ?? Infinity;
    return listeningClock.writtenByUs.wall - last_seen >= Math.min(shortest, OLDEST_DEFERRED_MS);
  }

  /** For a device whose last-seen has been written. */
  drop(id: string): void {
    this.#unwritten.delete(id);
    if (this.size === 0) this.options.listeningClock.deferringSince = undefined;
  }

  /** Writes them all. One that the database will not take stays for the next time. */
  async flush(): Promise<void> {
    const { store, listeningClock } = this.options;
    let oldest = listeningClock.handledUpTo;
    const alone = (id: string, error: unknown): void => {
      oldest = listeningClock.writtenByUs;
      // Another worker's lock is routine.
      if (error instanceof Locked || !this.#complaints.allow(id)) return;
      log.warn("cannot write the last-seen of {id}: {cause}", { id, cause: messageOf(error) });
    };
    for (const some of chunks([...this.#unwritten.keys()], DEVICES_PER_TRANSACTION)) {
      await bisect(store, some, (ids) => this.#write(ids), alone);
    }
    listeningClock.deferringSince &&= oldest;
  }

  async #write(ids: string[]): Promise<void> {
    const deferred = new Map(ids.map((id) => [id, this.#unwritten.get(id)]));
    await this.options.store.transaction(async (transaction) => {
      const writes = noWrites();
      for (const stored of (await transaction.presences(ids)).values()) {
        const heard = deferred.get(stored.id);
        if (heard) writes.presence.update.push(withLastSeen(stored, heard));
      }
      await transaction.write(writes);
    });
    for (const [id, heard] of deferred) {
      const heardAgain = this.#unwritten.get(id) !== heard;
      if (!heardAgain) this.drop(id);
    }
  }
}

function withLastSeen<T extends LastSeen>(stored: T, heard: Heard & Beats): T {
  // Either measure alone can run ahead: a clock may be wrong, and `heard_at` is an upper bound.
  const anotherHeardItSince = stored.heard_at > heard.heard_at &&
    stored.last_seen > heard.last_seen;
  if (anotherHeardItSince) return stored;
  const heard_at = latest(stored.heard_at, heard.heard_at);
  const { beats, last_beat } = stored.beats === BEATS_TO_SHOW ? SHOWN : heard;
  return { ...stored, last_seen: heard.last_seen, heard_at, beats, last_beat };
}
