/** The long times in which no worker listened, and which nobody has been told of. Pure. */
import type { WallTime } from "../lib/clock.ts";
import { joinSpans, type Span } from "../registry/spans.ts";

/**
 * A lone worker records its listening this often, so a crash may hide as much of it. At up to 14 kB
 * for each write to SQLite, that keeps an idle worker under 1 MB a day.
 */
export const RECORD_EVERY_MS = 30 * 60_000;

/** A gap that seems so long has lasted for a quarter of an hour at least. */
export const GAP_TO_TELL_MS = RECORD_EVERY_MS + 15 * 60_000;

export interface Gap extends Span {
  ending: Required<Span>["ending"];
}

/** Oldest first. A span in the future is from a wrong clock, and ends no gap. */
export function untoldGaps(spans: Span[], now: WallTime): Gap[] {
  const past = joinSpans(spans).filter(({ from }) => from <= now);
  return past.slice(1).flatMap(({ from: to, afterJump }, i) => {
    const { to: from, ending } = past[i];
    return ending && to - from >= GAP_TO_TELL_MS ? [{ from, to, ending, afterJump }] : [];
  });
}
