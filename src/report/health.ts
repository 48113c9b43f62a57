/** Keeps track of whether the broker and the database work. */
import { getLogger } from "@logtape/logtape";
import type { Chore } from "../lib/agenda.ts";
import { type Clock, CLOCKS_APART_MS, type WallTime } from "../lib/clock.ts";
import { Condition } from "../lib/condition.ts";
import { formatDuration } from "../lib/duration.ts";
import { messageOf } from "../lib/errors.ts";
import { backoff, within } from "../lib/time.ts";
import { Damaged, Unusable } from "../registry/errors.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";

const log = getLogger("discovery");

const PROBE_EVERY_MS = 1000;
const PROBE_DEADLINE_MS = 3000;
/** How long a caller from outside waits for the database. */
export const QUICK_MS = 900;

/** Undefined if this machine's clock agrees with the one that `ping` reads. */
export async function clockProblem(
  ping: () => Promise<WallTime>,
  clock: Clock,
): Promise<string | undefined> {
  const asked = clock.wall();
  const theirs = await ping();
  const ms = Math.max(theirs - clock.wall(), asked - theirs);
  if (ms < CLOCKS_APART_MS) return undefined;
  const side = theirs > asked ? "behind" : "ahead of";
  return `this machine's clock is ${formatDuration(ms)} ${side} ` +
    "the database server's. No device is lost because of that, but the times that are shown and " +
    "stored may be wrong; set both clocks by NTP";
}

export class Health implements Chore {
  readonly what = "check the database";
  readonly leastRestMs = PROBE_EVERY_MS;
  readonly broker: Condition;
  readonly database: Condition;
  /** Down while part of a share group's messages goes to a worker that is away. */
  readonly group: Condition;
  readonly #outdated = Promise.withResolvers<Unusable>();
  /** Resolves if a newer release migrates the tables. The worker must then stop. */
  readonly outdated = this.#outdated.promise;
  readonly #warnings: string[] = [];
  #clockProblem: string | undefined;
  #ping: Promise<WallTime> | undefined;
  #wasDamaged = false;

  constructor(readonly store: Upkeep, readonly clock: Clock, readonly signal: AbortSignal) {
    this.broker = new Condition("the broker", clock);
    this.database = new Condition("the database", clock);
    this.group = new Condition("the share group", clock);
  }

  /** What works, but not as the operator may think. */
  get warnings(): string[] {
    return this.#clockProblem ? [...this.#warnings, this.#clockProblem] : this.#warnings;
  }

  warn(warning: string): void {
    this.#warnings.push(warning);
    log.warn("{warning}", { warning });
  }

  /** Retries until the store is prepared and `then` has run (true), or the signal aborts. Throws {@link Unusable}. */
  async prepareStore(where: string, then: () => Promise<void>): Promise<boolean> {
    for (let failures = 1; !this.signal.aborted; failures++) {
      try {
        await this.#prepare();
        await then();
        this.database.ok("start");
        return true;
      } catch (error) {
        if (error instanceof Unusable) throw error;
        this.database.fail("start", `${where}: ${messageOf(error)}`);
        await this.clock.pause(backoff(failures), this.signal);
      }
    }
    return false;
  }

  async #prepare(): Promise<void> {
    await this.store.verify("quick");
    const warnings = await this.store.prepare((words) => log.info("{words}", { words }));
    for (const warning of warnings) this.warn(warning);
  }

  /** Notices an outage even when no message comes. */
  async tick(): Promise<void> {
    try {
      // The file may have been replaced, perhaps by one in an older format.
      if (this.#wasDamaged) await this.#prepare();
      this.#wasDamaged = false;
      // A ping that is under way may have read its clock long before we asked.
      await within<unknown>(PROBE_DEADLINE_MS, this.#ping ?? this.#compareClocks());
      this.database.ok("probe");
    } catch (error) {
      if (error instanceof Unusable) this.#outdated.resolve(error);
      this.#wasDamaged ||= error instanceof Damaged;
      if (!this.signal.aborted) this.database.fail("probe", messageOf(error));
    }
  }

  /** The parts that are down right now. Answers within a second. */
  async down(): Promise<("broker" | "database")[]> {
    const answers = this.database.up &&
      await within(QUICK_MS, this.#sharedPing()).then(() => true, () => false);
    const subscribed = this.broker.up && !this.signal.aborted;
    const works = { broker: subscribed, database: answers };
    return (["broker", "database"] as const).filter((part) => !works[part]);
  }

  async #compareClocks(): Promise<void> {
    const warning = await clockProblem(() => this.#sharedPing(), this.clock);
    if (warning && !this.#clockProblem) log.warn("{warning}", { warning });
    this.#clockProblem = warning;
  }

  /** Tries twice, since the first failure may be only a connection that the server had dropped. */
  #sharedPing(): Promise<WallTime> {
    this.#ping ??= this.store.ping().catch(() => this.store.ping()).finally(() => {
      this.#ping = undefined;
    });
    return this.#ping;
  }
}
