/** How long to wait before the next request. It follows today's settings, and no wall clock. */
import { type Clock, type Monotonic, msBetween, plus, type WallTime } from "../lib/clock.ts";
import { formatDuration } from "../lib/duration.ts";
import type { NotifierState } from "../registry/notices.ts";
import { DEADLINE_MS } from "./webhook.ts";

/** Time for one request, and for the writes around it. */
const LEASE_MS = 2 * DEADLINE_MS;
const RETRY_MS = { first: 2000, longest: 5 * 60_000, longestForRepeat: 3_600_000 };

export interface Wait {
  ms: number;
  /** Completes "since …". */
  why: string;
}

/** What is recorded of a request. */
export type LastRequest = Pick<NotifierState, "sender" | "answer" | "failure">;

export const KEEPS_DISTANCE = "messages are NOTIFY_EVERY apart";
const NONE = { ms: 0, why: "" };

/** From the moment at which the state was written. The receiver may have a repeat already. */
export function waitAfter(last: LastRequest, everyMs: number, isRepeat = false): Wait {
  const { sender, answer, failure } = last;
  const waits = [NONE];
  if (sender) {
    waits.push({ ms: LEASE_MS, why: "a message is on its way, or was when a worker died" });
  }
  // What was refused is no message, so its retry need not keep the distance between messages.
  if (sender || (answer && answer.outcome !== "refused")) {
    waits.push({ ms: everyMs, why: KEEPS_DISTANCE });
  }
  if (answer && failure) {
    const why = "the last message did not get through";
    waits.push({ ms: retryMs(failure.count, RETRY_MS.longest), why });
    // A repeat waits longer with each copy that the receiver may have. What it refused is none.
    const copies = failure.count - (failure.refused ?? 0);
    if (isRepeat) waits.push({ ms: retryMs(copies, RETRY_MS.longestForRepeat), why });
  }
  if (answer?.retryAfterMs) {
    waits.push({ ms: answer.retryAfterMs, why: "the receiver asked for a pause" });
  }
  return waits.reduce((a, b) => b.ms > a.ms ? b : a);
}

function retryMs(failures: number, longestMs: number): number {
  return Math.min(RETRY_MS.first * 2 ** (failures - 1), longestMs);
}

/** Says how old the shared state is. Only one that was there before our start needs a wall clock. */
export class Age {
  #seen: { version: string | undefined; writtenAt: Monotonic; lookedAt: Monotonic } | undefined;

  constructor(readonly clock: Clock) {}

  /** `now` is by the database's clock. */
  msOf(state: NotifierState | undefined, now: WallTime): number {
    const lookedAt = this.clock.monotonic();
    const before = this.#seen;
    let writtenAt = before?.writtenAt;
    if (writtenAt === undefined || before?.version !== state?.version) {
      const byClock = Math.max(now - (state?.writtenAt ?? now), 0);
      const atMost = before ? msBetween(before.lookedAt, lookedAt) : Infinity;
      writtenAt = plus(lookedAt, -Math.min(byClock, atMost));
    }
    this.#seen = { version: state?.version, writtenAt, lookedAt };
    return msBetween(writtenAt, lookedAt);
  }
}

/** Such as "until 2026-01-31 21:00 UTC, for 6h more, since the receiver asked for a pause". */
export function describeWait(leftMs: number, why: string, now: WallTime): string {
  const end = new Date(now + leftMs).toISOString().slice(0, 16).replace("T", " ");
  return `until ${end} UTC, for ${formatDuration(Math.max(leftMs, 1000))} more, since ${why}`;
}

/** Whether the last request said the same, and may have arrived. */
export function repeats({ answer }: LastRequest, gist: string): boolean {
  return answer?.outcome === "unknown" && answer.gist === gist;
}
