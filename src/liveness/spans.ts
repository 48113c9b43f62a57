/** Arithmetic on spans of listening. Pure. */
import type { WallTime } from "../lib/clock.ts";
import type { Span } from "../registry/writes.ts";

/** The time that any of them covers, as new spans that are in order and do not touch. */
export function union(spans: Span[]): Span[] {
  const result: Span[] = [];
  for (const { from, until } of spans.toSorted((a, b) => a.from - b.from)) {
    const last = result.at(-1);
    if (last && from <= last.until) last.until = Math.max(last.until, until);
    else if (until > from) result.push({ from, until });
  }
  return result;
}

/** How much of the time from `from` to `to` lies within the spans of a {@link union}. */
export function coveredMs(spans: Span[], from: WallTime, to: WallTime): number {
  let ms = 0;
  for (let i = spans.length - 1; i >= 0 && spans[i].until > from; i--) {
    ms += Math.max(Math.min(spans[i].until, to) - Math.max(spans[i].from, from), 0);
  }
  return ms;
}

/**
 * Makes a {@link union} into at most `most` spans, with the same length in all. A span is moved
 * back in time until it joins the one before it, so that a device's silence can only come out
 * shorter than it was, never longer. Those go first that are shortest for their age.
 */
export function compacted(spans: Span[], most: number): Span[] {
  const result = [...spans];
  const newest = result.at(-1)?.until ?? 0;
  const weight = (i: number): number => {
    const ms = (span: Span): number => span.until - span.from;
    return (ms(result[i - 1]) + ms(result[i])) / (newest - result[i].from);
  };
  while (result.length > most) {
    let lightest = 1;
    for (let i = 2; i < result.length; i++) if (weight(i) < weight(lightest)) lightest = i;
    const before = result[lightest - 1];
    const moved = result[lightest];
    const joined = { from: before.from, until: before.until + moved.until - moved.from };
    result.splice(lightest - 1, 2, joined);
  }
  return result;
}
