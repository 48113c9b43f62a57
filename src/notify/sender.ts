/** This worker's requests to the receiver, and what has come of them. */
import { getLogger } from "@logtape/logtape";
import { type Clock, type Monotonic, msSince } from "../lib/clock.ts";
import { Recent } from "../lib/recent.ts";
import type { NotifierState } from "../registry/notices.ts";
import type { Draft } from "./drafts.ts";
import type { Notification } from "./message.ts";
import { type Wait, waitAfter } from "./pace.ts";
import type { Answer } from "./webhook.ts";

const log = getLogger("discovery");

export interface SenderOptions {
  clock: Clock;
  settings: { everyMs: number };
  send(notification: Notification): Promise<Answer>;
  counts: { sent: number; failed: number };
}

export class Sender {
  /** Of the latest request, if it failed. The notifier adds those of other workers. */
  failure: NotifierState["failure"];
  /** How many devices a message may be about, after the receiver has found one too large. */
  mostDevices: number | undefined;
  #last: { answer: Answer; at: Monotonic } | undefined;
  /** The gists of what may have arrived without our hearing so. */
  readonly #unanswered = new Recent<string, boolean>(100);

  constructor(readonly options: SenderOptions) {}

  isRepeat({ gist }: Draft): boolean {
    return this.failure !== undefined && this.#unanswered.get(gist) === true;
  }

  /** What is left of the wait after our own last request. */
  waitFor(draft: Draft): Wait {
    const { clock, settings } = this.options;
    const state = { answer: this.#last?.answer, failure: this.failure };
    const { ms, why } = waitAfter(state, settings.everyMs, this.isRepeat(draft));
    return { ms: this.#last ? ms - msSince(this.#last.at, clock) : 0, why };
  }

  /** Sends, counts and logs. */
  async send({ notification, gist }: Draft): Promise<Answer> {
    const { send, counts, clock } = this.options;
    const answer = await send(notification);
    this.#last = { answer, at: clock.monotonic() };
    this.#unanswered.set(gist, answer.outcome === "unknown");
    const size = notification.devices.length;
    if (answer.isTooLarge && size > 1) this.mostDevices = Math.ceil(size / 2);
    if (answer.outcome === "taken") {
      counts.sent++;
      if (this.failure) log.info("notifications get through again");
      log.info("notified: {title}", { title: notification.title });
      this.failure = undefined;
      // All has been told, so the next large message may find the limit gone.
      if (size < (this.mostDevices ?? 0)) this.mostDevices = undefined;
      return answer;
    }
    // Once for each run of failures, and once more if we are the worker that has just started.
    if (!this.failure || counts.failed === 0) {
      log.warn("cannot notify, and will keep trying: {answer}", { answer: answer.words });
    }
    counts.failed++;
    this.failure = { cause: answer.words, count: (this.failure?.count ?? 0) + 1 };
    return answer;
  }
}
