/** The record of when a worker listened. It is for people; no verdict rests on it. Pure. */
import type { WallTime } from "../lib/clock.ts";

/** A new span takes a restart or an outage, so this is far more than a week has. */
const SPANS_KEPT = 1000;

export interface Span {
  from: WallTime;
  to: WallTime;
}

export interface SpanChanges {
  insert: Span[];
  delete: Span[];
}

/** Oldest first, with those made one that are at most `gapMs` apart. */
export function joinSpans(spans: Span[], gapMs = 0): Span[] {
  const joined: Span[] = [];
  for (const { from, to } of spans.toSorted((a, b) => a.from - b.from)) {
    const last = joined.at(-1);
    if (last && from - last.to <= gapMs) last.to = Math.max(last.to, to);
    else joined.push({ from, to });
  }
  return joined;
}

/** What adds `more` to the spans that are `stored`. */
export function addingSpans(stored: Span[], more: Span[], gapMs = 0): SpanChanges {
  const wanted = joinSpans([...stored, ...more], gapMs).slice(-SPANS_KEPT);
  const without = (spans: Span[], others: Span[]): Span[] => {
    const ends = new Map(others.map(({ from, to }) => [from, to]));
    return spans.filter(({ from, to }) => ends.get(from) !== to);
  };
  return { insert: without(wanted, stored), delete: without(stored, wanted) };
}
