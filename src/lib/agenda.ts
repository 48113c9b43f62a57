/** Runs the work that a worker does again and again, and sleeps on one timer until some is due. */
import { getLogger } from "@logtape/logtape";
import { Alarm } from "./alarm.ts";
import { type Clock, earliest, latest, type Monotonic, msBetween, plus } from "./clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "./condition.ts";
import { messageOf } from "./errors.ts";
import { Throttle } from "./throttle.ts";
import { backoff } from "./time.ts";

const log = getLogger("discovery");

/** The shortest rest between two ticks of a chore. */
export const TICK_MS = 200;
/** The longest. With the lateness below, what a command has changed is seen within ten seconds. */
export const LONGEST_REST_MS = 9500;
/** A rest may be longer by this share, so that chores which are due together wake together. */
const LATENESS = 0.02;
const WARN_EVERY_MS = 600_000;

export interface Chore {
  /** Completes "cannot …" in the log. */
  readonly what: string;
  /** If it needs a longer rest than {@link TICK_MS}. */
  readonly leastRestMs?: number;
  /** If it has a deadline. Without one, it is ticked at the agenda's pace. */
  readonly dueAt?: Monotonic;
  /** Does what is due. If it throws, it is tried again, less and less often. */
  tick(): Promise<void> | void;
}

export interface AgendaOptions {
  clock: Clock;
  database: Pick<Condition, "up">;
  /** For how long a chore without a deadline may rest, as things stand. */
  pace: { readonly restMs: number };
  /** Once it aborts, each chore ends after the tick in hand. */
  stop: AbortSignal;
}

interface Rest {
  chore: Chore;
  since: Monotonic;
  leastMs: number;
  mostMs: number;
  end(): void;
}

export class Agenda {
  readonly #rests = new Set<Rest>();
  readonly #alarm: Alarm;

  constructor(readonly options: AgendaOptions) {
    this.#alarm = new Alarm(options.clock, () => this.review());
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
    let next: Monotonic | undefined;
    for (const rest of this.#rests) {
      const { chore, since, leastMs, mostMs } = rest;
      const wanted = earliest(plus(since, Math.min(mostMs, pace.restMs)), chore.dueAt);
      const dueAt = latest(wanted, plus(since, leastMs));
      if (dueAt > now) next = earliest(plus(dueAt, LATENESS * msBetween(since, dueAt)), next);
      else {
        this.#rests.delete(rest);
        rest.end();
      }
    }
    if (next !== undefined) this.#alarm.ringBy(next);
  }

  #rest(chore: Chore, failures: number): Promise<void> {
    const { clock, pace } = this.options;
    const leastMs = Math.max(chore.leastRestMs ?? TICK_MS, failures > 0 ? backoff(failures) : 0);
    const mostMs = failures > 0 ? leastMs : pace.restMs;
    return new Promise((end) => {
      this.#rests.add({ chore, since: clock.monotonic(), leastMs, mostMs, end });
      this.review();
    });
  }
}
