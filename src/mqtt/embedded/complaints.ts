/** Says why the embedded broker turned a client away, with the cure, since a board cannot. */
import { getLogger } from "@logtape/logtape";
import type { Client } from "aedes";
import { type Monotonic, msBetween, systemClock } from "../../lib/clock.ts";
import { Recent } from "../../lib/recent.ts";
import { Throttle } from "../../lib/throttle.ts";
import { type GuardedSocket, Unwelcome } from "./guarded_socket.ts";

const log = getLogger("discovery");

const WRONG_VERSION = 1;
const TAKEOVERS_APART_MS = 60_000;

function addressOf(client: Client | null): string {
  return (client?.conn as GuardedSocket | undefined)?.remoteAddress ?? "a device";
}

export class Complaints {
  readonly #limit = new Throttle({ windowMs: 60_000, perKey: 1, total: 20 });
  readonly #lasting = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 10 });
  readonly #takeovers = new Recent<string, Monotonic>(1000);

  turnedAway(client: Client | null, cause: string): void {
    const from = addressOf(client);
    if (!this.#limit.allow(`${from} ${cause}`)) return;
    log.warn("the embedded broker turned away {from}: {cause}", { from, cause });
  }

  /** A connection that breaks or times out is routine. */
  failed(client: Client, error: Error & { errorCode?: number; code?: string }): void {
    const { message, errorCode, code } = error;
    if (error instanceof Unwelcome) this.turnedAway(client, message);
    else if (errorCode === WRONG_VERSION) {
      this.turnedAway(
        client,
        "it asked for MQTT 5; set it to MQTT 3.1.1, unless it falls back by itself",
      );
    } else if (message === "drain timeout") {
      this.turnedAway(client, `the subscriber ${client.id} has stopped reading`);
    } else if (!code && !/^(keep alive timeout|connection closed)$/.test(message)) {
      this.turnedAway(client, `it broke the rules of MQTT 3.1.1 (${message})`);
    }
  }

  /** Once from one address may be a board that has rebooted. */
  takenOver(old: Client, by: Client): void {
    const was = addressOf(old);
    const from = addressOf(by);
    const now = systemClock.monotonic();
    const id = by.id.slice(0, 100);
    const last = this.#takeovers.get(id);
    const again = last !== undefined && msBetween(last, now) < TAKEOVERS_APART_MS;
    this.#takeovers.set(id, now);
    if (was === from && !again) return;
    this.turnedAway(
      old,
      `${from} connected with the same client id, "${id}"; ` +
        "if they are two boards, give each an id of its own, such as its MAC",
    );
  }

  /** Of a state that lasts. */
  warn(warning: string): void {
    if (this.#lasting.allow(warning)) log.warn("{warning}", { warning });
  }
}
