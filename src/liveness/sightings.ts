/** Keeps the last-seen times of unchanged heartbeats in memory, and writes them together. */
import { getLogger } from "@logtape/logtape";
import type { Clock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { bisect } from "../registry/bisect.ts";
import { Locked } from "../registry/errors.ts";
import type { Sighting } from "../registry/parts/liveness.ts";
import type { Moment } from "../registry/queries.ts";
import {
  type Beats,
  BEATS_TO_SHOW,
  type Heard,
  type Presence,
  UNCOUNTED,
} from "../registry/records.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites } from "../registry/writes.ts";
import type { Crew } from "./crew.ts";
import { SHOWN } from "./heartbeat.ts";
import type { Listening } from "./listening.ts";
import type { Odometer } from "./odometer.ts";
import type { Timeouts } from "./timeouts.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 5000;

/** Where no timeout is shorter. */
const LONG_SILENCE_MS = 3_600_000;

type Since = Pick<Moment, "wall" | "reading">;

export interface SightingsOptions {
  store: Writable;
  clock: Clock;
  listening: Listening;
  odometer: Odometer;
  crew: Pick<Crew, "isShared" | "mayDefer">;
  timeouts: Timeouts;
}

export class Sightings {
  readonly #unwritten = new Map<string, Heard & Beats>();
  #unwrittenSince: Since = { wall: 0, reading: UNCOUNTED };
  readonly #complaints = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });

  constructor(readonly options: SightingsOptions) {}

  /** Every heartbeat before this is written. */
  get writtenUpTo(): Since {
    return this.size > 0 ? this.#unwrittenSince : this.#present();
  }

  get size(): number {
    return this.#unwritten.size;
  }

  has(id: string): boolean {
    return this.#unwritten.has(id);
  }

  /** The presence, with its unwritten last-seen if it has one. */
  fresh<T extends Sighting>(presence: T): T {
    const heard = this.#unwritten.get(presence.id);
    return heard ? withSighting(presence, heard) : presence;
  }

  /** Keeps the time, if that is safe. If not, it gives false, and the caller must write it. */
  defer(stored: Presence, heard: Heard & Beats): boolean {
    const mayWait = this.options.crew.mayDefer && heard.heard_at !== UNCOUNTED;
    if (!mayWait || this.#isNearlyLost(stored) || this.#looksSilent(stored)) return false;
    if (this.size === 0) this.#unwrittenSince = this.#present();
    this.#unwritten.set(stored.id, heard);
    return true;
  }

  /** By what is stored, a worker that does not know of this heartbeat could soon mark it lost. */
  #isNearlyLost({ heard_at }: Presence): boolean {
    const { timeouts, listening, odometer, crew } = this.options;
    const shortest = timeouts.range?.shortest ?? Infinity;
    const since = listening.unbrokenSince(shortest);
    // Alone, that is only our successor after a crash, and only if silence has added up across breaks.
    const isAtRisk = crew.isShared || since === undefined || heard_at <= odometer.at(since);
    return isAtRisk && odometer.now() - heard_at >= shortest;
  }

  /** A command, which goes by what is written, could take it for silent and forget it. */
  #looksSilent({ last_seen }: Presence): boolean {
    const shortest = this.options.timeouts.range?.shortest ?? Infinity;
    return this.writtenUpTo.wall - last_seen >= Math.min(shortest, LONG_SILENCE_MS);
  }

  #present(): Since {
    return { wall: this.options.clock.wall(), reading: this.options.odometer.confirmed };
  }

  /** For a device whose newer last-seen the caller writes. */
  drop(id: string): void {
    this.#unwritten.delete(id);
  }

  /** Writes them all. One that the database will not take stays for the next time. */
  async flush(): Promise<void> {
    let oldest = this.#present();
    const alone = (id: string, error: unknown): void => {
      oldest = this.#unwrittenSince;
      // Another worker's lock is routine.
      if (error instanceof Locked || !this.#complaints.allow(id)) return;
      log.warn("cannot write the last-seen of {id}: {cause}", { id, cause: messageOf(error) });
    };
    for (const some of chunks([...this.#unwritten.keys()], DEVICES_PER_TRANSACTION)) {
      await bisect(this.options.store, some, (ids) => this.#write(ids), alone);
    }
    this.#unwrittenSince = oldest;
  }

  async #write(ids: string[]): Promise<void> {
    const sightings = new Map(ids.map((id) => [id, this.#unwritten.get(id)]));
    await this.options.store.transaction(async (transaction) => {
      const writes = noWrites();
      for (const stored of (await transaction.presences(ids)).values()) {
        const heard = sightings.get(stored.id);
        if (heard) writes.presence.update.push(withSighting(stored, heard));
      }
      await transaction.write(writes);
    });
    for (const [id, heard] of sightings) {
      const heardAgain = this.#unwritten.get(id) !== heard;
      if (!heardAgain) this.#unwritten.delete(id);
    }
  }
}

function withSighting<T extends Sighting>(stored: T, heard: Heard & Beats): T {
  // Either measure alone can run ahead: a clock may be wrong, and a reading is an upper bound.
  const anotherHeardItSince = stored.heard_at > heard.heard_at &&
    stored.last_seen > heard.last_seen;
  if (anotherHeardItSince) return stored;
  const heard_at = Math.max(stored.heard_at, heard.heard_at);
  const { beats, last_beat } = stored.beats === BEATS_TO_SHOW ? SHOWN : heard;
  return { ...stored, last_seen: heard.last_seen, heard_at, beats, last_beat };
}
