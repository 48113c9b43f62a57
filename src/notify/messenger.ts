/** Sends this worker's requests to the receiver, and knows how long the next must wait. */
import { getLogger } from "@logtape/logtape";
import { type Clock, type Monotonic, msBetween, msSince, plus } from "../lib/clock.ts";
import { Recent } from "../lib/recent.ts";
import type { NotifierState } from "../registry/notices.ts";
import type { Draft } from "./drafts.ts";
import type { Notification } from "./message.ts";
import { KEEPS_DISTANCE, type LastRequest, repeats, type Wait, waitAfter } from "./pace.ts";
import type { ReceiverAnswer } from "./webhook.ts";

const log = getLogger("discovery");

/** The age of the shared state is only known to about this. */
const AGE_ERROR_MS = 1000;

export interface MessengerOptions {
  clock: Clock;
  settings: { everyMs: number };
  send(notification: Notification): Promise<ReceiverAnswer>;
  counts: { sent: number; failed: number };
}

export class Messenger {
  /** How many devices a message may be about, after the receiver has found one too large. */
  mostDevices: number | undefined;
  /** The latest request that we know of, whichever worker made it. */
  #last: { request: LastRequest; at: Monotonic } | undefined;
  /** Versions of the shared state: the latest that we have read, and that at our latest request. */
  #learnt: string | undefined;
  #ownIsLaterThan: string | undefined;
  /** Of our own latest message. One about the database is in no shared state. */
  #sentAt: Monotonic | undefined;
  /** The gists of what may have arrived without our hearing so. */
  readonly #unanswered = new Recent<string, boolean>(100);

  constructor(readonly options: MessengerOptions) {}

  get lastRequest(): LastRequest {
    return this.#last?.request ?? {};
  }

  /** For how long requests have failed, whichever worker made them; 0 if the last has not. */
  get failingMs(): number {
    const last = this.#last;
    if (!last?.request.failure) return 0;
    return (last.request.failure.spanMs ?? 0) + msSince(last.at, this.options.clock);
  }

  /** Takes over what the shared state records, unless a request of ours is later. */
  learn({ version, sender, answer, failure }: NotifierState, ageMs: number): void {
    if (version !== undefined && version === this.#ownIsLaterThan) return;
    this.#learnt = version;
    const at = plus(this.options.clock.monotonic(), -ageMs);
    const oursIsLater = this.#last && msBetween(at, this.#last.at) > AGE_ERROR_MS;
    if (!oursIsLater) this.#last = { request: { sender, answer, failure }, at };
  }

  isRepeat({ gist }: Draft): boolean {
    const last = this.lastRequest;
    return repeats(last, gist) || (last.failure !== undefined && !!this.#unanswered.get(gist));
  }

  /** What is left of the wait after the last request. */
  waitFor(draft: Draft): Wait {
    const { clock, settings } = this.options;
    const { ms, why } = waitAfter(this.lastRequest, settings.everyMs, this.isRepeat(draft));
    const leftMs = this.#last ? ms - msSince(this.#last.at, clock) : 0;
    const ownMs = this.#sentAt === undefined ? 0 : settings.everyMs - msSince(this.#sentAt, clock);
    return ownMs > leftMs ? { ms: ownMs, why: KEEPS_DISTANCE } : { ms: leftMs, why };
  }

  /** Sends, counts and logs. */
  async send({ notification, gist, size = 0 }: Draft): Promise<ReceiverAnswer> {
    const { send, counts, clock } = this.options;
    const earlier = this.lastRequest.failure;
    const answer = await send(notification);
    const { outcome, retryAfterMs, words } = answer;
    const failure = outcome === "taken" ? undefined : {
      cause: words,
      count: (earlier?.count ?? 0) + 1,
      refused: (earlier?.refused ?? 0) + Number(outcome === "refused"),
      spanMs: Math.round(this.failingMs),
    };
    const request = { answer: { outcome, retryAfterMs, gist }, failure };
    this.#last = { request, at: clock.monotonic() };
    this.#ownIsLaterThan = this.#learnt;
    if (outcome !== "refused") this.#sentAt = clock.monotonic();
    this.#unanswered.set(gist, outcome === "unknown");
    if (answer.isTooLarge && size > 1) this.mostDevices = Math.ceil(size / 2);
    if (!failure) {
      counts.sent++;
      if (earlier) log.info("notifications get through again");
      log.info("notified: {title}", { title: notification.title });
      // All has been told, so the next large message may find the limit gone.
      if (size < (this.mostDevices ?? 0)) this.mostDevices = undefined;
      return answer;
    }
    // Once for each run of failures, and once more if we are the worker that has just started.
    if (!earlier || counts.failed === 0) {
      log.warn("cannot notify, and will keep trying: {answer}", { answer: words });
    }
    counts.failed++;
    return answer;
  }
}
