/** Gives a loss its excuse, and ends that when the device has had its time to wake. */
import {
  CLOCKS_APART_MS,
  latest,
  type Monotonic,
  msBetween,
  plus,
  type WallTime,
} from "../lib/clock.ts";
import type { Excuse, Notes } from "../registry/records.ts";
import { isLost, TIMEOUTS_WITH_BREAKS } from "./deadline.ts";
import { excuseFor } from "./expected.ts";
import type { Listening } from "./listening.ts";
import type { ListeningClock, Proved } from "./listening_clock.ts";
import type { RegistryClock } from "./registry_clock.ts";

/** A Pi's clock is usually set within minutes of its boot. Until then, any time may be an off-time. */
const WRONG_CLOCK_EXCUSES_MS = 15 * 60_000;
/** The end of that is noticed at the next sweep, and told a little later. */
const TIME_TO_TELL_MS = 60_000;

export interface WakingOptions {
  registryClock: Pick<RegistryClock, "now" | "isWrong" | "ageMs">;
  listening: Pick<Listening, "since">;
  listeningClock: Pick<ListeningClock, "atMost" | "unbrokenFrom">;
}

export class Waking {
  readonly #options: WakingOptions;
  #reviewedAllSince: Monotonic | undefined;

  constructor(options: WakingOptions) {
    this.#options = options;
  }

  get #trust(): "right" | "not set yet" | "wrong" {
    const { registryClock: clock } = this.#options;
    if (!clock.isWrong(clock.now())) return "right";
    return clock.ageMs < WRONG_CLOCK_EXCUSES_MS - TIME_TO_TELL_MS ? "not set yet" : "wrong";
  }

  /** The excuses whose off-times end by then are due for a review. After a start or a jump, all are. */
  takeDue(): WallTime {
    const { registryClock, listening: { since } } = this.#options;
    const isRoutine = this.#trust === "right" && since === this.#reviewedAllSince;
    this.#reviewedAllSince = since;
    return isRoutine ? registryClock.now() : Infinity;
  }

  /** For a device that is marked lost now. */
  first({ off }: Notes, timeoutMs: number | undefined): Excuse | undefined {
    const now = this.#options.registryClock.now();
    if (off === undefined || this.#trust === "wrong") return undefined;
    return this.#trust === "right" ? excuseFor(off, timeoutMs, now) : { since: now };
  }

  /** What becomes of an excuse. It is the same object if nothing changes. */
  reviewed(notes: Notes, timeoutMs: number, proved: Proved): Excuse | "did not wake" | undefined {
    const { registryClock, listeningClock } = this.#options;
    const { excuse, off } = notes;
    if (!excuse || off === undefined || this.#trust === "wrong") return undefined;
    const unbroken = listeningClock.unbrokenFrom(timeoutMs);
    if (this.#trust === "not set yet" || unbroken === undefined) return excuse;
    const { since, until, countsFrom } = excuse;
    const now = registryClock.now();
    const wasByWrongClock = until === undefined || since > now + CLOCKS_APART_MS;
    if (wasByWrongClock) return this.first(notes, timeoutMs);
    if (now < until) return excuse;

    // A count that is ahead of ours is from another registry.
    const listened = listeningClock.atMost();
    if (countsFrom === undefined || msBetween(listened, countsFrom) > timeoutMs) {
      return { since, until, countsFrom: latest(plus(listened, until - now), unbroken) };
    }
    const silence = { heardAt: countsFrom, unbrokenFrom: latest(unbroken, proved.from), ...proved };
    if (!isLost(timeoutMs, silence)) return excuse;
    // If we were away for all the time in which it was on, it may well have woken.
    const wereAway = now - until > TIMEOUTS_WITH_BREAKS * timeoutMs;
    return (wereAway ? excuseFor(off, timeoutMs, now) : undefined) ?? "did not wake";
  }
}
