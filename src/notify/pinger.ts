/**
 * Pings a monitor that raises the alarm when the pings stop. A ping means "if a device died now,
 * you would be told". None is repeated, since the next is soon due.
 */
import { getLogger } from "@logtape/logtape";
import type { PingSettings } from "../config/config.ts";
import type { Chore } from "../lib/agenda.ts";
import { type Clock, type Monotonic, msSince, plus } from "../lib/clock.ts";
import type { Listening } from "../liveness/listening.ts";
import type { ReceiverAnswer } from "./webhook.ts";

const log = getLogger("discovery");

/** For so long, a message may wait to be stored, or a notification to be delivered. */
const PATIENCE_MS = 5 * 60_000;

export interface PingerOptions {
  clock: Clock;
  settings: Pick<PingSettings, "everyMs">;
  listening: Pick<Listening, "upSince">;
  /** Every heartbeat sent before this is stored. */
  storedUpTo(): Monotonic | undefined;
  notifier: { readonly undeliveredMs: number | undefined } | undefined;
  send(): Promise<ReceiverAnswer>;
}

export class Pinger implements Chore {
  readonly what = "ping PING_URL";
  /** The answer to the latest ping, if it failed. */
  failure: string | undefined;
  readonly #options: PingerOptions;
  #nextAt: Monotonic | undefined;

  constructor(options: PingerOptions) {
    this.#options = options;
  }

  /** Why no ping goes at present, if so. Completes "since …". */
  get withheld(): string | undefined {
    const { clock, listening, storedUpTo, notifier } = this.#options;
    if (listening.upSince === undefined) return "the worker is not listening";
    if (msSince(storedUpTo() ?? listening.upSince, clock) >= PATIENCE_MS) {
      return "announcements have waited for five minutes to be stored";
    }
    const undeliveredMs = notifier ? notifier.undeliveredMs : 0;
    if (undeliveredMs === undefined) return "the worker has yet to look for news";
    const isUndelivered = undeliveredMs >= PATIENCE_MS;
    return isUndelivered ? "a notification has waited undelivered for five minutes" : undefined;
  }

  get dueAt(): Monotonic | undefined {
    return this.withheld ? undefined : this.#nextAt ?? this.#options.clock.monotonic();
  }

  /** It does not wait for the answer, so that a slow one shifts no later ping. */
  tick(): void {
    const { clock, settings: { everyMs } } = this.#options;
    const { dueAt } = this;
    if (dueAt === undefined || clock.monotonic() < dueAt) return;
    const missedOne = msSince(dueAt, clock) >= everyMs / 2;
    this.#nextAt = plus(missedOne ? clock.monotonic() : dueAt, everyMs);
    this.#ping();
  }

  async #ping(): Promise<void> {
    const { outcome, words } = await this.#options.send();
    const failure = outcome === "taken" ? undefined : words;
    if (failure && !this.failure) log.warn("cannot ping PING_URL: {answer}", { answer: words });
    if (!failure && this.failure) log.info("pings get through again");
    this.failure = failure;
  }
}
