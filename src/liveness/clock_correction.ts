/**
 * Puts right the times that were written before a machine without a clock learnt the time.
 *
 * Only a clock that began behind the registry's newest time is known to have been wrong. Any other
 * may jump because the machine has slept, and then the earlier times were right.
 */
import { getLogger } from "@logtape/logtape";
import type { Chore } from "../lib/agenda.ts";
import {
  type Clock,
  CLOCKS_APART_MS,
  EARLIEST,
  type Monotonic,
  msSince,
  type WallTime,
} from "../lib/clock.ts";
import { formatDuration } from "../lib/duration.ts";
import { chunks, unique } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { noWrites } from "../registry/writes.ts";
import { type Listening } from "./listening.ts";
import { OwnTimes } from "./own_times.ts";
import type { DeferredLastSeen } from "./deferred_last_seen.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 200;

export interface ClockCorrectionOptions {
  store: LivenessStore & DeviceFinder & Pick<Upkeep, "watchWrites">;
  clock: Clock;
  listening: Listening;
  deferred: Pick<DeferredLastSeen, "flush">;
}

export class ClockCorrection implements Chore {
  readonly what = "correct the times that were written before the clock was set";
  readonly #options: ClockCorrectionOptions;
  /** While the clock is in doubt: the registry's time that it was behind, and what we wrote since. */
  #doubt: { newest: WallTime; own: OwnTimes } | undefined;
  /** Set if an earlier worker wrote times before `EARLIEST`: the latest of them. */
  #unsetUpTo: WallTime | undefined;
  readonly #startedAt: Monotonic;

  constructor(options: ClockCorrectionOptions) {
    this.#options = options;
    this.#startedAt = options.clock.monotonic();
  }

  /** To be called before anything is written. */
  async begin(): Promise<void> {
    const { store, clock, listening } = this.#options;
    const leaseTimes = (await store.leases()).map(({ writtenAt }) => writtenAt);
    const [event] = await store.findEvents({ limit: 1 });
    const { last_seen } = await store.lastHeard();
    const newest = Math.max(EARLIEST, last_seen, event?.time ?? 0, ...leaseTimes);
    this.#unsetUpTo = leaseTimes.find((time) => time < EARLIEST);
    if (clock.wall() >= newest - CLOCKS_APART_MS) return;
    log.warn(
      "this machine's clock is {behind} behind the registry's newest time. Lost devices are " +
        "found all the same, and the times written meanwhile are put right once the clock is set",
      { behind: formatDuration(newest - clock.wall()) },
    );
    const own = new OwnTimes();
    this.#doubt = { newest, own };
    store.watchWrites((writes) => own.note(writes));
    listening.watchJumps((ms, from) => {
      if (ms > 0) own.jumps.push({ ms, from });
      // Times from before and after a jump back cannot be told apart.
      else this.#stopWatching();
    });
  }

  async tick(): Promise<void> {
    const doubt = this.#doubt;
    const hasBeenSet = doubt?.own.jumps.some(({ from, ms }) => from + ms >= doubt.newest);
    if (doubt && hasBeenSet) await this.#correctOurOwn(doubt.own);
    const unsetUpTo = this.#unsetUpTo;
    if (unsetUpTo === undefined || this.#options.clock.wall() < EARLIEST) return;
    await this.#correctUnset(unsetUpTo);
    this.#unsetUpTo = undefined;
  }

  async #correctOurOwn(own: OwnTimes): Promise<void> {
    await this.#options.deferred.flush();
    // Our corrections are writes too, and must not be corrected in turn.
    this.#options.store.watchWrites(undefined);
    const count = own.byDevice.size;
    for await (const ids of paced(chunks([...own.byDevice.keys()], DEVICES_PER_TRANSACTION))) {
      await this.#correct(ids, (id, time) => own.corrected(id, time));
      // After a failure, only the rest is tried again.
      for (const id of ids) own.byDevice.delete(id);
    }
    this.#stopWatching();
    log.info("the clock has been set, so the times of {count} device(s) are put right", { count });
  }

  /** Nobody knows for how long no worker ran, so these times become the latest that they can be. */
  async #correctUnset(upTo: WallTime): Promise<void> {
    const { store, clock } = this.#options;
    const start = Math.round(clock.wall() - msSince(this.#startedAt, clock));
    const events = await store.findEvents({ before: EARLIEST, limit: Number.MAX_SAFE_INTEGER });
    const heard = await store.find({ heardBefore: EARLIEST });
    const all = unique([...events.map(({ device_id }) => device_id), ...heard.map(({ id }) => id)]);
    const corrected = (_id: string, time: WallTime): WallTime =>
      time < EARLIEST ? start - Math.max(upTo - time, 0) : time;
    for await (const ids of paced(chunks(all, DEVICES_PER_TRANSACTION))) {
      await this.#correct(ids, corrected);
    }
  }

  async #correct(
    ids: string[],
    corrected: (id: string, time: WallTime) => WallTime,
  ): Promise<void> {
    const { store } = this.#options;
    const histories = await store.history(ids);
    await store.transaction(async (transaction) => {
      const writes = noWrites();
      for (const stored of (await transaction.presences(ids)).values()) {
        const first_seen = corrected(stored.id, stored.first_seen);
        const last_seen = corrected(stored.id, stored.last_seen);
        const last_beat = stored.last_beat && stored.last_beat + last_seen - stored.last_seen;
        writes.presence.update.push({ ...stored, first_seen, last_seen, last_beat });
      }
      for (const [device_id, entries] of histories) {
        for (const from of unique(entries.map(({ time }) => time))) {
          const to = corrected(device_id, from);
          if (to !== from) writes.redated.push({ device_id, from, to });
        }
      }
      await transaction.write(writes);
    });
  }

  #stopWatching(): void {
    this.#options.store.watchWrites(undefined);
    this.#options.listening.watchJumps(undefined);
    this.#doubt = undefined;
  }
}
