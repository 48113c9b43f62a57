/** The record of when a worker listened. It is for people; no verdict rests on it. Pure. */
import type { WallTime } from "../lib/clock.ts";

/** A new span takes a restart or an outage, so this is far more than a week has. */
const SPANS_KEPT = 1000;

/** While a worker is at work its span ends in "crash", which is right if it writes no more. */
export const ENDINGS = ["stop", "crash", "outage"] as const;

/** By the database's clock. */
export interface Span {
  from: WallTime;
  to: WallTime;
  /** Why nobody listened after it. Unset, nobody is to be told of that, or has been told. */
  ending?: typeof ENDINGS[number];
  /** It begins where the clock had just jumped to. */
  afterJump?: boolean;
}

export interface SpanChanges {
  insert: Span[];
  delete: Span[];
}

/** Oldest first, with those made one that are at most `gapMs` apart. */
export function joinSpans(spans: Span[], gapMs = 0): Span[] {
  const joined: Span[] = [];
  for (const span of spans.toSorted((a, b) => a.from - b.from)) {
    const last = joined.at(-1);
    if (!last || span.from - last.to > gapMs) joined.push({ ...span });
    // A gap that needs no telling stays so, unless listening has gone on.
    else if (span.to > last.to || (span.to === last.to && last.ending)) {
      last.to = span.to;
      last.ending = span.ending;
    }
  }
  return joined;
}

/** What turns the `stored` spans into those that are `wanted`, which are oldest first. */
export function spanChanges(stored: Span[], wanted: Span[]): SpanChanges {
  const key = ({ from, to, ending }: Span): string => `${from} ${to} ${ending}`;
  const without = (spans: Span[], others: Span[]): Span[] => {
    const keys = new Set(others.map(key));
    return spans.filter((span) => !keys.has(key(span)));
  };
  const kept = wanted.slice(-SPANS_KEPT);
  return { insert: without(kept, stored), delete: without(stored, kept) };
}

/** The spans, with nothing left to tell of the gaps after those that are `chosen`. */
export function withoutEndings(spans: Span[], chosen: (span: Span) => boolean): Span[] {
  return spans.map((span) => chosen(span) ? { ...span, ending: undefined } : span);
}
