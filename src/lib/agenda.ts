/** Runs the work that a worker does again and again, and sleeps on one timer until some is due. */
import { getLogger } from "@logtape/logtape";
import { Alarm } from "./alarm.ts";
import { type Clock, earliest, latest, type Monotonic, plus } from "./clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "./condition.ts";
import { messageOf } from "./errors.ts";
import { Throttle } from "./throttle.ts";
import { backoff } from "./time.ts";

const log = getLogger("discovery");

/** The shortest rest between two ticks of a chore. */
export const TICK_MS = 200;
/** The longest, so that what a command has changed is seen within ten seconds. */
export const LONGEST_REST_MS = 9500;
/** A timer may fire a little early, and would then have to be set again. */
const SLACK_MS = 2;
const WARN_EVERY_MS = 600_000;

export interface Chore {
  /** Completes "cannot …" in the log. */
  readonly what: string;
  /** If it needs a longer rest than {@link TICK_MS}. */
  readonly leastRestMs?: number;
  /** If it has a deadline. It is ticked in each round all the same. */
  readonly dueAt?: Monotonic;
  /** Does what is due. If it throws, it is tried again, less and less often. */
  tick(): Promise<void> | void;
}

export interface Pace {
  /** From one round of all chores to the next, as things stand. */
  readonly restMs: number;
}

export interface AgendaOptions {
  clock: Clock;
  database: Pick<Condition, "up">;
  pace: Pace;
  /** Once it aborts, each chore ends after the tick in hand. */
  stop: AbortSignal;
}

interface Rest {
  chore: Chore;
  notBefore: Monotonic;
  /** It has failed, or a round has begun, so it is due as soon as it may be. */
  isOwed: boolean;
  end(): void;
}

export class Agenda {
  readonly #rests = new Set<Rest>();
  readonly #alarm: Alarm;
  #round: { beganAt: Monotonic; restMs: number };

  constructor(readonly options: AgendaOptions) {
    this.#alarm = new Alarm(options.clock, () => this.review(), SLACK_MS);
    this.#round = { beganAt: options.clock.monotonic(), restMs: TICK_MS };
    options.stop.addEventListener("abort", () => {
      this.#alarm.stop();
      for (const { end } of this.#rests) end();
    });
  }

  async repeat(chore: Chore): Promise<void> {
    const { clock, database, stop } = this.options;
    const warnings = new Throttle({ windowMs: WARN_EVERY_MS, perKey: 1, total: 1 }, clock);
    let failures = 0;
    while (!stop.aborted) {
      try {
        await chore.tick();
        failures = 0;
      } catch (error) {
        failures++;
        // An outage of the database has been logged as one already.
        const isNews = failures >= FAILURES_TO_REPORT && database.up && !stop.aborted;
        if (isNews && warnings.allow("")) {
          log.warn(`cannot ${chore.what}, retrying: {cause}`, { cause: messageOf(error) });
        }
      }
      if (!stop.aborted) await this.#rest(chore, failures);
    }
  }

  /** Wakes the chores that are due. To be called when a deadline may have come nearer. */
  review(): void {
    const { clock, pace } = this.options;
    const now = clock.monotonic();
    if (now >= this.#nextRoundAt) {
      this.#round = { beganAt: now, restMs: pace.restMs };
      for (const rest of this.#rests) rest.isOwed = true;
    }
    let next = this.#nextRoundAt;
    for (const rest of this.#rests) {
      const wanted = rest.isOwed ? now : rest.chore.dueAt;
      if (wanted === undefined) continue;
      const dueAt = latest(wanted, rest.notBefore);
      if (dueAt > now) next = earliest(dueAt, next);
      else {
        this.#rests.delete(rest);
        rest.end();
      }
    }
    if (this.#rests.size > 0) this.#alarm.ringBy(next);
  }

  /** A rest that has begun may be cut short, but never drawn out: that would look like a stall. */
  get #nextRoundAt(): Monotonic {
    const { beganAt, restMs } = this.#round;
    return plus(beganAt, Math.min(restMs, this.options.pace.restMs));
  }

  #rest(chore: Chore, failures: number): Promise<void> {
    const leastMs = Math.max(chore.leastRestMs ?? TICK_MS, failures > 0 ? backoff(failures) : 0);
    const notBefore = plus(this.options.clock.monotonic(), leastMs);
    return new Promise((end) => {
      this.#rests.add({ chore, notBefore, isOwed: failures > 0, end });
      this.review();
    });
  }
}
