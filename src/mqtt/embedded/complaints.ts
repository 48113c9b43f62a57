/** Says why the embedded broker turned a client away, with the cure, since a board cannot. */
import { getLogger } from "@logtape/logtape";
import { type Monotonic, msBetween, systemClock } from "../../lib/clock.ts";
import { Recent } from "../../lib/recent.ts";
import { Throttle } from "../../lib/throttle.ts";
import type { Sender } from "../link.ts";

const log = getLogger("discovery");

/** A board that is thrown out connects again within this time. One that sleeps takes longer. */
const TAKEOVERS_APART_MS = 10_000;

export class Complaints {
  readonly #limit = new Throttle({ windowMs: 60_000, perKey: 1, total: 20 });
  readonly #lasting = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 10 });
  readonly #takeovers = new Recent<string, Monotonic>(1000);

  constructor(readonly onTurnedAway: (sender: Sender, cause: string) => void) {}

  turnedAway(sender: Sender, cause: string): void {
    const { from } = sender;
    this.onTurnedAway(sender, cause);
    // A board may make up a new client id for each try.
    if (!this.#limit.allow(`${from} ${cause.replace(/ \(client id .*/s, "")}`)) return;
    log.warn("the embedded broker turned away {from}: {cause}", { from, cause });
  }

  /** Once from one address may be a board that has rebooted, or woken. */
  takenOver(clientId: string, was: string, from: string): void {
    const now = systemClock.monotonic();
    const id = clientId.slice(0, 100);
    const last = this.#takeovers.get(id);
    const again = last !== undefined && msBetween(last, now) < TAKEOVERS_APART_MS;
    this.#takeovers.set(id, now);
    if (was === from && !again) return;
    this.turnedAway(
      { from: was },
      `${from} connected with the same client id, "${id}"; ` +
        "if they are two boards, give each an id of its own, such as its MAC",
    );
  }

  limit(reached: string): void {
    this.warn(`in the embedded broker ${reached}; for more, use a broker such as Mosquitto`);
  }

  /** Of a state that lasts. */
  warn(warning: string): void {
    if (this.#lasting.allow(warning)) log.warn("{warning}", { warning });
  }
}
