import { type Clock, type Monotonic, msBetween } from "./clock.ts";

/** A timer cannot wait much longer. */
const LONGEST_MS = 24 * 3_600_000;

/** One timer for many deadlines. When it rings it forgets them all, so set those that remain. */
export class Alarm {
  #set: { at: Monotonic; cancel: AbortController } | undefined;
  #isStopped = false;

  /** It rings up to `slackMs` late, so that deadlines which lie close together share one ring. */
  constructor(readonly clock: Clock, readonly ring: () => void, readonly slackMs = 0) {}

  /** Does nothing if it is set to ring earlier. */
  ringBy(at: Monotonic): void {
    if (this.#isStopped || (this.#set && this.#set.at <= at)) return;
    // Without a reason, it would take the time to make an error.
    this.#set?.cancel.abort("set anew");
    const cancel = new AbortController();
    this.#set = { at, cancel };
    const ms = Math.max(Math.ceil(msBetween(this.clock.monotonic(), at)), 0) + this.slackMs;
    this.clock.pause(Math.min(ms, LONGEST_MS), cancel.signal).then(() => {
      if (cancel.signal.aborted) return;
      this.#set = undefined;
      this.ring();
    });
  }

  stop(): void {
    this.#isStopped = true;
    this.#set?.cancel.abort();
  }
}
