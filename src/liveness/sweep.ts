/** Marks devices lost, counting only silence that we were there to hear. */
import { getLogger } from "@logtape/logtape";
import { type Chore, TICK_MS } from "../lib/agenda.ts";
import { type Clock, type Monotonic, msBetween, msSince, plus } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { paced } from "../lib/paced.ts";
import { STATUS } from "../protocol/announcement.ts";
import { bisect } from "../registry/bisect.ts";
import type { LivenessStore, Watched } from "../registry/parts/liveness.ts";
import {
  type Device,
  type HistoryEntry,
  neverHeard,
  type Reading,
  UNCOUNTED,
} from "../registry/records.ts";
import { addStatus } from "../registry/status.ts";
import { noWrites } from "../registry/writes.ts";
import type { Crew } from "./crew.ts";
import { isLost, timeoutOf, usualTimeout } from "./deadline.ts";
import { lastLapse, writtenUpTo } from "./leases.ts";
import { type Listening } from "./listening.ts";
import type { Logbook } from "./logbook.ts";
import type { Odometer } from "./odometer.ts";
import type { Proof } from "./proof.ts";
import type { Sightings } from "./sightings.ts";
import { isPartOfOutage, memberOf, type Silences, silencesAround } from "./silence.ts";
import type { Timeouts } from "./timeouts.ts";

const log = getLogger("discovery");

const DEVICES_PER_TRANSACTION = 500;
/** One very short timeout must not keep a large database searching all the time. */
const REST = { timesTheSearch: 10, mostMs: 1000 };

export interface SweepOptions {
  store: LivenessStore;
  clock: Clock;
  listening: Listening;
  timeouts: Timeouts;
  sightings: Pick<Sightings, "has" | "fresh">;
  logbook: Logbook;
  odometer: Odometer;
  crew: Crew;
  proof: Pick<Proof, "storedUpTo">;
  intake: {
    /** Whether a message of this device waits for a lock. */
    isWaiting(id: string): boolean;
  };
  /** Called after commit. */
  onLost(entry: HistoryEntry, device: Device): void;
}

/** The readings between which a heartbeat, to whichever worker, would be in the database by now. */
interface Known {
  /** The end of the latest lease that has run out. Its worker died with sightings unwritten. */
  from: Reading;
  upTo: Reading;
}

export class Sweep implements Chore {
  readonly what = "check for lost devices";
  readonly #options: SweepOptions;
  #lastSweep: { startedAt: Monotonic; restMs: number } | undefined;
  /** In how many sweeps running each device could not be marked. */
  #failures = new Map<string, number>();
  readonly #complaints = new Throttle({ windowMs: 60_000, perKey: 20, total: 20 });

  constructor(options: SweepOptions) {
    this.#options = options;
  }

  get dueAt(): Monotonic | undefined {
    const { timeouts, clock } = this.#options;
    if (!timeouts.range) return undefined;
    const last = this.#lastSweep;
    return last ? plus(last.startedAt, timeouts.checkEveryMs + last.restMs) : clock.monotonic();
  }

  async tick(): Promise<void> {
    const { listening, odometer, logbook, timeouts, clock, proof } = this.#options;
    listening.pulse();
    const { since } = listening;
    const heardUpTo = proof.storedUpTo;
    if (since === undefined || heardUpTo === undefined) return;
    const now = clock.monotonic();
    odometer.confirm(odometer.at(heardUpTo));
    if (heardUpTo >= since) logbook.note(Math.round(clock.wall() - msBetween(heardUpTo, now)));
    await timeouts.refresh(listening.restMs);
    listening.pulse();
    const { dueAt } = this;
    if (dueAt !== undefined && (!this.#lastSweep || now >= dueAt)) {
      await this.#sweep(now, heardUpTo);
    }
  }

  async #sweep(now: Monotonic, heardUpTo: Monotonic): Promise<void> {
    const { store, clock, timeouts, listening, odometer, crew, sightings } = this.#options;
    this.#lastSweep = { startedAt: now, restMs: 0 };
    await crew.look();
    const known = {
      from: lastLapse(crew.others, odometer.now()),
      upTo: Math.min(odometer.at(heardUpTo), writtenUpTo(crew.others, odometer.now())),
    };
    const found = await store.silent(usualTimeout(timeouts.setting), known.upTo);
    const restMs = REST.timesTheSearch * msSince(now, clock);
    this.#lastSweep.restMs = Math.min(restMs, REST.mostMs);

    const earlier = this.#failures;
    this.#failures = new Map();
    const failed = ({ id }: Watched, error: unknown): void =>
      this.#failed(id, (earlier.get(id) ?? 0) + 1, error);
    const uncounted = found.filter(({ heard_at }) => heard_at === UNCOUNTED);
    for await (const some of paced(chunks(uncounted, DEVICES_PER_TRANSACTION))) {
      await bisect(store, some, (devices) => this.#beginToCount(devices), failed);
    }
    listening.pulse();
    const lost = found.filter((device) => this.#isLost(device, known));
    // If we have stood still, however briefly, their heartbeats may lie unread in the sockets.
    if (lost.length > 0) await clock.pause(TICK_MS);
    const source = { store, lostAfter: timeouts.setting, fresh: sightings.fresh.bind(sightings) };
    const silences = await silencesAround(source, lost, known.upTo);
    for await (const some of paced(chunks(lost, DEVICES_PER_TRANSACTION))) {
      await bisect(store, some, (devices) => this.#markLost(devices, known, silences), failed);
    }
  }

  /** For devices that came with an upgrade, a restore or a copy, or were never heard. */
  #beginToCount(devices: Watched[]): Promise<void> {
    const { store, crew } = this.#options;
    const idsOf = (wasHeard: boolean): string[] =>
      devices.filter(({ beats }) => beats > 0 === wasHeard).map(({ id }) => id);
    return store.transaction(async (transaction) => {
      const writes = noWrites();
      const ids = [...(await transaction.presences(idsOf(true))).keys()];
      const unheard = await transaction.load(idsOf(false));
      const heard_at = crew.stamp();
      for (const [id, { details, presence, watchedFrom }] of unheard) {
        if (watchedFrom !== undefined) ids.push(id);
        else if (details && !presence) writes.presence.insert.push(neverHeard(id, heard_at));
      }
      await transaction.write({ ...writes, counted: { heard_at, ids } });
    });
  }

  #isLost({ heard_at, notes, beats }: Watched, known: Known): boolean {
    const { listening, odometer, timeouts } = this.#options;
    const timeout = timeoutOf({ notes, beats }, timeouts.setting);
    if (timeout === undefined || heard_at === UNCOUNTED) return false;
    const since = listening.unbrokenSince(timeout);
    if (since === undefined) return false;
    const unbrokenFrom = Math.max(odometer.at(since), known.from);
    return isLost(timeout, { heardAt: heard_at, unbrokenFrom, upTo: known.upTo });
  }

  async #markLost(silent: Watched[], known: Known, silences: Silences): Promise<void> {
    const { store, clock, listening, timeouts, intake, sightings, onLost } = this.#options;
    const marked = await store.transaction(async (transaction) => {
      const state = await transaction.load(silent.map(({ id }) => id));
      listening.pulse();
      const writes = noWrites();
      const marked: { entry: HistoryEntry; device: Device }[] = [];
      for (const { id } of silent) {
        // Judged again under the lock: a heartbeat, a command or an outage may have come first.
        const { details, presence, watchedFrom = UNCOUNTED, notes = {} } = state.get(id);
        if (details?.status_id !== STATUS.ok) continue;
        const watched = { ...details, ...presence ?? neverHeard(id, watchedFrom), notes };
        const heardButUnwritten = intake.isWaiting(id) || sightings.has(id);
        if (heardButUnwritten || !this.#isLost(watched, known)) continue;
        const entry = addStatus(writes, details, "silent", clock.wall());
        const member = memberOf(watched, timeouts.setting, known.upTo);
        if (isPartOfOutage(silences, { ...details, ...member })) entry.changes[0].together = true;
        marked.push({ entry, device: { ...state.get(id), details } });
      }
      await transaction.write(writes);
      return marked;
    });
    for (const { entry, device } of marked) onLost(entry, device);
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
