/** Keeps track of whether the broker and the database work. */
import { getLogger } from "@logtape/logtape";
import { Condition } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { backoff, pause, within } from "../lib/time.ts";
import { type Store, Unusable } from "../registry/store.ts";

const log = getLogger("discovery");

const PROBE_EVERY_MS = 1000;
const PROBE_DEADLINE_MS = 3000;
/** How long a caller from outside waits for the database. */
export const QUICK_MS = 900;

export class Health {
  readonly broker = new Condition("the broker");
  readonly database = new Condition("the database");
  /** What works, but not as the operator may think. */
  readonly warnings: string[] = [];
  #ping: Promise<void> | undefined;

  constructor(readonly store: Store, readonly signal: AbortSignal) {}

  warn(warning: string): void {
    this.warnings.push(warning);
    log.warn("{warning}", { warning });
  }

  /** Retries until the store is prepared (true) or the signal aborts. Throws {@link Unusable}. */
  async prepareStore(where: string): Promise<boolean> {
    for (let failures = 1; !this.signal.aborted; failures++) {
      try {
        for (const warning of await this.store.prepare()) this.warn(warning);
        this.database.ok("start");
        return true;
      } catch (error) {
        if (error instanceof Unusable) throw error;
        this.database.fail("start", `${where}: ${messageOf(error)}`);
        await pause(backoff(failures), this.signal);
      }
    }
    return false;
  }

  /** Notices an outage even when no message comes. */
  async watchStore(): Promise<void> {
    while (!this.signal.aborted) {
      await within(PROBE_DEADLINE_MS, this.#sharedPing()).then(
        () => this.database.ok("probe"),
        (error) => this.signal.aborted || this.database.fail("probe", messageOf(error)),
      );
      await pause(PROBE_EVERY_MS, this.signal);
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

  /** Tries twice, since the first failure may be only a connection that the server had dropped. */
  #sharedPing(): Promise<void> {
    this.#ping ??= this.store.ping().catch(() => this.store.ping()).finally(() => {
      this.#ping = undefined;
    });
    return this.#ping;
  }
}
