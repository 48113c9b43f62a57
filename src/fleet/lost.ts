/** Marks devices lost, counting only silence that we were there to hear. */
import { getLogger } from "@logtape/logtape";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { Throttle } from "../lib/throttle.ts";
import { nextTurn, pause } from "../lib/time.ts";
import { STATUS } from "../protocol/announcement.ts";
import { apart } from "../registry/apart.ts";
import { addStatus } from "../registry/status.ts";
import type { HistoryEntry } from "../registry/records.ts";
import type { Store, Watched } from "../registry/store.ts";
import { type LostAfter, timeoutOf } from "../registry/timeout.ts";
import { noWrites } from "../registry/writes.ts";

const log = getLogger("discovery");

const TICK_MS = 200;
/** The wall clock has jumped when it and the monotonic clock disagree by this much in one tick. */
const JUMP_MS = 500;
/** A pause this long between ticks means that the process stood still and heard nothing. */
const STALL_MS = 1500;
const DEVICES_PER_TRANSACTION = 500;

export interface LostOptions {
  store: Store;
  lostAfter: LostAfter;
  /** Monotonic time since which broker and database have both worked; undefined if one is down. */
  listeningSince(): number | undefined;
  /** Monotonic time from which on messages may not be stored yet; undefined if all are. */
  backlogSince(): number | undefined;
  /** Whether the device has been heard, but that is not written yet. */
  isWaiting(id: string): boolean;
  /** Called after commit. */
  onLost(entry: HistoryEntry, name: string): void;
  clock?: { wall(): number; monotonic(): number };
}

export class LostWatch {
  readonly #options: Required<LostOptions>;
  #lastPulse: number;
  #clockOffset: number;
  #jumpedAt = -Infinity;
  /** Until when a worker that has since died may have heard devices without writing so. */
  #lapsedAt = -Infinity;
  /** Each is later and shorter than the one before it. */
  #stalls: { at: number; ms: number }[] = [];
  #shortest = { ms: Infinity, until: -Infinity };
  #lastSweep = -Infinity;
  /** Devices stamped later than the clock stood when this stretch of listening began. */
  #ahead: { since: number; devices: Watched[] } | undefined;
  /** In how many sweeps running each device could not be marked. */
  #failures = new Map<string, number>();
  readonly #complaints = new Throttle({ windowMs: 60_000, perKey: 20, total: 20 });

  constructor(options: LostOptions) {
    const clock = options.clock ?? { wall: () => Date.now(), monotonic: () => performance.now() };
    this.#options = { ...options, clock };
    this.#lastPulse = clock.monotonic();
    this.#clockOffset = clock.wall() - this.#lastPulse;
  }

  async run(signal: AbortSignal): Promise<void> {
    const errors = new Throttle({ windowMs: 600_000, perKey: 1, total: 1 });
    // Apart from the ticks, so that a slow search is no stall, and a stall during one is seen.
    const pulse = setInterval(() => this.#pulse(), TICK_MS);
    while (!signal.aborted) {
      await this.tick().catch((error) => {
        // An outage has been logged as one already.
        if (this.#options.listeningSince() === undefined || !errors.allow("")) return;
        log.warn("cannot check for lost devices, retrying: {cause}", { cause: messageOf(error) });
      });
      await pause(TICK_MS, signal);
    }
    clearInterval(pulse);
  }

  get shortestTimeout(): number {
    return this.#shortest.ms;
  }

  /** To be called every {@link TICK_MS}. */
  async tick(): Promise<void> {
    // After a stall the sockets are read first.
    if (this.#pulse() - (this.#stalls.at(-1)?.at ?? -Infinity) < TICK_MS) return;
    await this.#sweep().finally(() => this.#pulse());
  }

  /** Whether we would have heard any heartbeat in the `ms` before the monotonic time `upTo`. */
  listened(ms: number, upTo = Infinity): boolean {
    const from = Math.min(upTo, this.#pulse()) - ms;
    // A slow SD card stalls us now and then, which must not restart the count for ever.
    const frozenAt = this.#stalls.findLast((stall) => stall.ms > ms / 10)?.at ?? -Infinity;
    return from >= Math.max(this.#undisturbedSince() ?? Infinity, frozenAt, this.#lapsedAt);
  }

  /** Gives the monotonic time, noting a stall if it was last asked long ago. */
  #pulse(): number {
    const at = this.#options.clock.monotonic();
    const ms = at - this.#lastPulse;
    this.#lastPulse = at;
    if (ms > STALL_MS) this.#stalls = [...this.#stalls.filter((s) => s.ms > ms), { at, ms }];
    return at;
  }

  async #sweep(): Promise<void> {
    const { store, clock, lostAfter, backlogSince } = this.#options;
    const since = this.#undisturbedSince();
    if (since === undefined) return;
    const now = clock.monotonic();
    if (now >= this.#shortest.until) {
      // A command can set a timeout at any moment. In a large fleet, asking is worth spacing out.
      const ms = await store.shortestTimeout(lostAfter);
      this.#shortest = { ms, until: now + 1000 + Math.min(200 * (clock.monotonic() - now), 9000) };
    }
    if (this.#ahead?.since !== since) {
      // After the clock went back, old stamps lie in the future and would age too late.
      this.#ahead = { since, devices: await store.watched("ahead", clock.wall(), lostAfter) };
    }
    const stored = backlogSince() ?? now;
    if (Math.min(stored - since, 20 * (now - this.#lastSweep)) < this.#shortest.ms) return;
    this.#lastSweep = now;
    const { from, lapsed } = await store.holds(clock.wall());
    const upTo = Math.min(stored, from - this.#clockOffset);
    this.#lapsedAt = lapsed - this.#clockOffset;

    const overdue = await store.watched("overdue", Math.floor(upTo + this.#clockOffset), lostAfter);
    // One very short timeout must not keep a large database searching all the time.
    this.#lastSweep += Math.min(10 * (clock.monotonic() - now), 1000);
    const due = ({ timeout }: Watched): boolean => this.listened(timeout, upTo);
    const silent = [...overdue, ...this.#ahead.devices].filter(due);
    const failed = this.#failures;
    this.#failures = new Map();
    // The next sweep tries again what fails.
    const note = ({ id }: Watched, error: unknown): void => {
      this.#failures.set(id, (failed.get(id) ?? 0) + 1);
      // Once may be only another worker's sweep.
      if (this.#failures.get(id) !== 2 || !this.#complaints.allow("")) return;
      const cause = messageOf(error);
      log.warn("cannot mark {id} lost, and will keep trying: {cause}", { id, cause });
    };
    for (const some of chunks(silent, DEVICES_PER_TRANSACTION)) {
      await apart(store, some, (some) => this.#markLost(some, upTo), note);
      await nextTurn();
    }
    this.#ahead.devices = this.#ahead.devices.filter((d) => !due(d) || this.#failures.has(d.id));
  }

  #undisturbedSince(): number | undefined {
    const { clock, listeningSince } = this.#options;
    const offset = clock.wall() - clock.monotonic();
    if (Math.abs(offset - this.#clockOffset) > JUMP_MS) {
      this.#jumpedAt = clock.monotonic();
      log.info("the clock jumped by {seconds} s; every device gets its full timeout", {
        seconds: Math.round((offset - this.#clockOffset) / 1000),
      });
    }
    this.#clockOffset = offset;
    const since = listeningSince();
    return since === undefined ? undefined : Math.max(since, this.#jumpedAt);
  }

  async #markLost(silent: Watched[], upTo: number): Promise<void> {
    const { store, clock, lostAfter, onLost, isWaiting } = this.#options;
    const lost = await store.transaction(async (transaction) => {
      const state = await transaction.load(silent.map(({ id }) => id));
      const writes = noWrites();
      const lost: [HistoryEntry, string][] = [];
      for (const { id, last_seen, timeout } of silent) {
        const { details, presence, notes } = state.get(id) ?? {};
        // Checked again under the lock: a heartbeat, a command or an outage may have come first.
        if (details?.status_id !== STATUS.ok || presence?.last_seen !== last_seen) continue;
        // A server multiplies in decimal, so its last digit may differ from ours.
        if (Math.abs((timeoutOf(notes, lostAfter) ?? Infinity) - timeout) >= 1) continue;
        if (isWaiting(id) || !this.listened(timeout, upTo)) continue;
        state.delete(id);
        lost.push([addStatus(writes, details, STATUS.lost, clock.wall()), details.name]);
      }
      await transaction.write(writes);
      return lost;
    });
    for (const [entry, name] of lost) onLost(entry, name);
  }
}
