/** Marks devices lost, counting only silence that we were there to hear. */
import { getLogger } from "@logtape/logtape";
import { type Chore, TICK_MS } from "../lib/agenda.ts";
import {
  type Clock,
  earliest,
  latest,
  type Monotonic,
  msBetween,
  msSince,
  plus,
} from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { paced } from "../lib/paced.ts";
import { STATUS } from "../protocol/announcement.ts";
import { bisect } from "../registry/bisect.ts";
import { amended, mutedUntil } from "../registry/notes.ts";
import type { IntakeStore } from "../registry/parts/intake.ts";
import type { LivenessStore, Watched } from "../registry/parts/liveness.ts";
import {
  changedValues,
  type Device,
  excusedValue,
  type HistoryEntry,
  neverHeard,
  UNCOUNTED,
} from "../registry/records.ts";
import { addStatus } from "../registry/status.ts";
import { noWrites } from "../registry/writes.ts";
import { isLost, timeoutOf, usualTimeout } from "./deadline.ts";
import { leftoversAmong } from "./leftovers.ts";
import type { Listening } from "./listening.ts";
import type { ListeningClock, Proved } from "./listening_clock.ts";
import type { DeferredLastSeen } from "./deferred_last_seen.ts";
import { isPartOfOutage, memberOf, silencesAround } from "./silence.ts";
import type { Timeouts } from "./timeouts.ts";
import { Waking, type WakingOptions } from "./waking.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 500;
/** One very short timeout must not keep a large database searching all the time. */
const REST = { timesTheSearch: 10, mostMs: 1000 };

export interface SweepOptions extends WakingOptions {
  store: LivenessStore & Pick<IntakeStore, "claims">;
  clock: Clock;
  listening: Listening;
  timeouts: Timeouts;
  deferred: Pick<DeferredLastSeen, "has" | "fresh">;
  listeningClock: ListeningClock;
  intake: {
    /** Whether a message of this device waits for a lock. */
    isWaiting(id: string): boolean;
  };
  /** Called after commit, also when a loss ceases to be expected. */
  onLost(entry: HistoryEntry, device: Device): void;
}

interface Found {
  uncounted: string[];
  lost: string[];
  /** Lost, with an excuse that has to change. */
  toReview: string[];
  /** Of the lost, those whose silence is not that of a whole place. */
  alone: Set<string>;
}

export class Sweep implements Chore {
  readonly what = "check for lost devices";
  readonly #options: SweepOptions;
  readonly #waking: Waking;
  #lastSweep: { startedAt: Monotonic; restMs: number } | undefined;
  /** In how many sweeps running each device could not be marked. */
  #failures = new Map<string, number>();
  readonly #complaints = new Throttle({ windowMs: 60_000, perKey: 20, total: 20 });

  constructor(options: SweepOptions) {
    this.#options = options;
    this.#waking = new Waking(options);
  }

  get dueAt(): Monotonic | undefined {
    const { timeouts, clock } = this.#options;
    if (!timeouts.range) return undefined;
    const last = this.#lastSweep;
    return last ? plus(last.startedAt, timeouts.checkEveryMs + last.restMs) : clock.monotonic();
  }

  async tick(): Promise<void> {
    const { listening, listeningClock, timeouts, clock } = this.#options;
    if (listening.upSince === undefined) return;
    const now = clock.monotonic();
    await timeouts.refresh(listening.restMs);
    const { dueAt } = this;
    if (dueAt === undefined || (this.#lastSweep && now < dueAt)) return;
    const proved = await listeningClock.proved();
    if (proved) await this.#sweep(now, proved);
  }

  async #sweep(now: Monotonic, proved: Proved): Promise<void> {
    const { uncounted, lost, toReview, alone } = await this.#search(now, proved);
    const earlier = this.#failures;
    this.#failures = new Map();
    const inParts = async (
      all: string[],
      work: (ids: string[]) => Promise<void>,
    ): Promise<void> => {
      for await (const some of paced(chunks(all, DEVICES_PER_TRANSACTION))) {
        await bisect(
          this.#options.store,
          some,
          work,
          (id, error) => this.#failed(id, (earlier.get(id) ?? 0) + 1, error),
        );
      }
    };
    await inParts(uncounted, (ids) => this.#beginToCount(ids));
    await inParts(lost, (ids) => this.#markLost(ids, proved, alone));
    await inParts(toReview, (ids) => this.#reviewExcuses(ids, proved));
  }

  /** Gives only ids, since it may be the whole fleet. */
  async #search(now: Monotonic, proved: Proved): Promise<Found> {
    const { store, clock, timeouts, deferred } = this.#options;
    this.#lastSweep = { startedAt: now, restMs: 0 };
    const usual = usualTimeout(timeouts.setting);
    const { found = [], excused = [] } = Object.groupBy(
      await store.silent(usual, proved.upTo, this.#waking.takeDue()),
      ({ status_id }) => status_id === STATUS.lost ? "excused" : "found",
    );
    const restMs = REST.timesTheSearch * msSince(now, clock);
    this.#lastSweep.restMs = Math.min(restMs, REST.mostMs);

    const uncounted = found.filter(({ heard_at }) => heard_at === UNCOUNTED);
    const lost = found.filter((device) => this.#isLost(device, proved));
    const toReview = excused.filter((one) => this.#reviewed(one, proved) !== one.notes.excuse);
    // If we have stood still, however briefly, their heartbeats may lie unread in the sockets.
    if (lost.length + toReview.length > 0) await clock.pause(TICK_MS);
    const source = { store, lostAfter: timeouts.setting, fresh: deferred.fresh.bind(deferred) };
    const silences = await silencesAround(source, lost, {
      listened: proved.upTo,
      wall: clock.wall(),
    });
    const alone = new Set<string>();
    for await (const some of paced(chunks(lost))) {
      for (const device of some) {
        const member = memberOf(device, timeouts.setting, proved.upTo);
        if (!isPartOfOutage(silences, { ...member, location: device.location })) {
          alone.add(device.id);
        }
      }
    }
    const ids = (devices: Watched[]): string[] => devices.map(({ id }) => id);
    return { uncounted: ids(uncounted), lost: ids(lost), toReview: ids(toReview), alone };
  }

  /** For devices that came with an upgrade, a restore or a copy, or were never heard. */
  #beginToCount(uncounted: string[]): Promise<void> {
    const { store, listeningClock } = this.#options;
    return store.transaction(async (transaction) => {
      const writes = noWrites();
      const ids = [...(await transaction.presences(uncounted)).keys()];
      const unheard = await transaction.load([...new Set(uncounted).difference(new Set(ids))]);
      const heard_at = listeningClock.atMost();
      for (const [id, { details, presence, watchedFrom }] of unheard) {
        if (watchedFrom !== undefined) ids.push(id);
        else if (details && !presence) writes.presence.insert.push(neverHeard(id, heard_at));
      }
      await transaction.write({ ...writes, counted: { heard_at, ids } });
    });
  }

  #isLost({ heard_at, notes, beats }: Watched, proved: Proved): boolean {
    const { listeningClock, timeouts } = this.#options;
    const timeout = timeoutOf({ notes, beats }, timeouts.setting);
    if (timeout === undefined || heard_at === UNCOUNTED) return false;
    const lastBreak = listeningClock.unbrokenFrom(timeout);
    if (lastBreak === undefined) return false;
    const unbrokenFrom = latest(lastBreak, proved.from);
    if (msBetween(heard_at, proved.upTo) < proved.leastSilenceMs) return false;
    // A worker that crashed may have taken a later heartbeat with it.
    const heardAt = latest(heard_at, earliest(plus(heard_at, proved.unwrittenMs), proved.from));
    return isLost(timeout, { heardAt, unbrokenFrom, upTo: proved.upTo });
  }

  async #markLost(silent: string[], proved: Proved, alone: Set<string>): Promise<void> {
    const { store, clock, timeouts, intake, deferred, onLost } = this.#options;
    const leftovers = await leftoversAmong(store, silent);
    const marked = await store.transaction(async (transaction) => {
      const state = await transaction.load(silent);
      const writes = noWrites();
      const marked: { entry: HistoryEntry; device: Device }[] = [];
      for (const id of silent) {
        // Judged again under the lock: a heartbeat, a command or an outage may have come first.
        const { details, presence, watchedFrom = UNCOUNTED, notes = {} } = state.get(id);
        if (details?.status_id !== STATUS.ok) continue;
        const watched = { ...details, ...presence ?? neverHeard(id, watchedFrom), notes };
        const heardButUnwritten = intake.isWaiting(id) || deferred.has(id);
        if (heardButUnwritten || !this.#isLost(watched, proved)) continue;
        if (leftovers.has(id)) {
          addStatus(writes, details, "disabled", clock.wall());
          continue;
        }
        const entry = addStatus(writes, details, "silent", clock.wall());
        const [change] = entry.changes;
        const excuse = this.#waking.first(notes, timeoutOf(watched, timeouts.setting));
        if (excuse !== notes.excuse) writes.notes.set(id, amended(notes, { excuse }));
        if (excuse) change.expected = "off-time";
        else if (mutedUntil(notes, entry.time)) change.expected = "mute";
        else if (!alone.has(id)) change.together = true;
        marked.push({ entry, device: { ...state.get(id), details } });
      }
      await transaction.write(writes);
      return marked;
    });
    for (const { entry, device } of marked) onLost(entry, device);
  }

  #reviewed(
    { notes, beats }: Pick<Watched, "notes" | "beats">,
    proved: Proved,
  ): ReturnType<Waking["reviewed"]> {
    const timeout = timeoutOf({ notes, beats }, this.#options.timeouts.setting);
    return timeout === undefined ? notes.excuse : this.#waking.reviewed(notes, timeout, proved);
  }

  async #reviewExcuses(ids: string[], proved: Proved): Promise<void> {
    const { store, clock, intake, onLost } = this.#options;
    const ended = await store.transaction(async (transaction) => {
      const writes = noWrites();
      const ended: { entry: HistoryEntry; device: Device }[] = [];
      for (const [id, stored] of await transaction.load(ids)) {
        const { details, presence, notes } = stored;
        if (details?.status_id !== STATUS.lost || !notes?.excuse || intake.isWaiting(id)) continue;
        const result = this.#reviewed({ notes, beats: presence?.beats ?? 0 }, proved);
        const excuse = result === "did not wake" ? undefined : result;
        writes.notes.set(id, amended(notes, { excuse }));
        if (excuse) continue;
        const change = changedValues(id, excusedValue(notes.excuse), excusedValue(undefined));
        if (result) change.did_not_wake = true;
        const entry: HistoryEntry = {
          device_id: id,
          time: clock.wall(),
          type: "updated",
          changes: [change],
        };
        writes.history.insert.push(entry);
        ended.push({ entry, device: { ...stored, details } });
      }
      await transaction.write(writes);
      return ended;
    });
    for (const { entry, device } of ended) onLost(entry, device);
  }

  /** The next sweep tries again. */
  #failed(id: string, failures: number, error: unknown): void {
    this.#failures.set(id, failures);
    // Two workers may try to mark the same device at once, so one failure is normal.
    if (failures !== 2 || !this.#complaints.allow("")) return;
    const cause = messageOf(error);
    log.warn("cannot mark {id} lost, and will keep trying: {cause}", { id, cause });
  }
}
