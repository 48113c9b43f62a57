import { getLogger } from "@logtape/logtape";
import { type Monotonic, msBetween, systemClock } from "./clock.ts";
import { Throttle } from "./throttle.ts";

const log = getLogger("discovery");
const REMINDER_MS = 60_000;
/** A dropped idle connection is routine, not an outage. */
export const FAILURES_TO_REPORT = 3;

/**
 * Whether something we depend on works. It is down until first reported up, and while any
 * source reports it failing. An outage is logged when it starts and when it ends.
 */
export class Condition {
  /** Since when it has worked without a break; undefined while it is down. */
  upSince: Monotonic | undefined;
  /** The opposite: undefined while it is up. */
  downSince: Monotonic | undefined;
  /** When it was last seen to fail, in this outage. */
  failedAt: Monotonic | undefined;
  readonly #causes = new Map<string, string>();
  readonly #logged = new Set<string>();
  /** Unset, the next new cause is logged at once. */
  #loggedAt: Monotonic | undefined;
  readonly #flapping = new Throttle({ windowMs: REMINDER_MS, perKey: 3, total: 10 });

  constructor(readonly name: string, readonly clock = systemClock) {
    this.downSince = clock.monotonic();
  }

  get up(): boolean {
    return this.upSince !== undefined;
  }

  /** Why it is down, if that is known yet. */
  get cause(): string | undefined {
    return this.#causes.values().next().value;
  }

  /** A new cause in a running outage is logged after a minute; at once if it `needsOperator`. */
  fail(source: string, cause: string, needsOperator = false): void {
    this.upSince = undefined;
    this.failedAt = this.clock.monotonic();
    this.downSince ??= this.failedAt;
    this.#causes.set(source, cause);
    if (this.#logged.has(cause)) return;
    const now = this.clock.monotonic();
    const due = this.#loggedAt === undefined || msBetween(this.#loggedAt, now) >= REMINDER_MS;
    if (!(due || needsOperator) || !this.#flapping.allow(cause)) return;
    this.#logged.add(cause);
    this.#loggedAt = now;
    log.error("{part} is down, retrying: {cause}", { part: this.name, cause });
  }

  /** For the time before we can try at all, which is no outage of its own. */
  async waitFor<T>(work: Promise<T>, why: string): Promise<T> {
    this.#causes.set(why, why);
    const result = await work;
    this.#causes.delete(why);
    this.downSince &&= this.clock.monotonic();
    return result;
  }

  ok(source: string): void {
    // The log must not go on blaming what has passed, while another cause stands.
    if (this.#logged.has(this.#causes.get(source) ?? "")) this.#loggedAt = undefined;
    this.#causes.delete(source);
    if (this.up || this.#causes.size > 0) return;
    this.upSince = this.clock.monotonic();
    this.downSince = this.failedAt = undefined;
    if (this.#logged.size > 0) log.info("{part} is back", { part: this.name });
    this.#logged.clear();
    this.#loggedAt = undefined;
  }
}
