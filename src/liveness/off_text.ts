/** Reads off-times as people type them, such as `Mon-Fri 18:00-07:00, Sat-Sun Europe/Berlin`. Pure. */
import { expected } from "../lib/errors.ts";

export const DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
const DAY = 24 * 60;
const WEEK = 7 * DAY;
const LONGEST_TEXT = 500;
const EXAMPLE = '"18:00-07:00, Sat-Sun" or "Mon-Fri 20:00-06:00 Europe/Berlin"';

/** In minutes from Monday 00:00 on the wall clock. It may reach into the next week. */
export interface Range {
  from: number;
  to: number;
}

export interface Schedule {
  /** In one spelling, and with its zone. It reads back as the same. */
  text: string;
  zone: string;
  /** In order, and no two touch. */
  ranges: Range[];
}

/** `ownZone` is asked if the text names none. Throws what it expected. */
export function parseSchedule(typed: string, ownZone: () => string | undefined): Schedule {
  if (typed.length > LONGEST_TEXT) expected(`at most ${LONGEST_TEXT} characters, as in ${EXAMPLE}`);
  const tidy = typed.trim().replace(/\s*[-\u2010-\u2015\u2212]\s*/g, "-");
  const [, start, lastWord] = /^(.*?)[\s,]+([a-z][\w/+-]*)$/is.exec(tidy) ?? [];
  const hasZone = lastWord !== undefined && !daysIn(lastWord);
  const parts = (hasZone ? start : tidy).split(",").map((part) => parsePart(part.trim()));
  const ranges = joined(parts.flatMap(({ ranges }) => ranges));
  if (ranges[0].to - ranges[0].from >= WEEK) {
    expected(
      "some time in which it is on; to have it never lost, set its timeout to off (--lost-after off)",
    );
  }
  const zone = hasZone ? parseZone(lastWord) : ownZone() ?? expected(
    `a time zone as the last word, since the worker's own has no name, as in ${EXAMPLE}`,
  );
  return { text: `${parts.map(({ text }) => text).join(", ")} ${zone}`, zone, ranges };
}

function parseZone(name: string): string {
  try {
    return Temporal.Instant.fromEpochMilliseconds(0).toZonedDateTimeISO(name).timeZoneId;
  } catch {
    return expected(`days, hours or a time zone, as in ${EXAMPLE}`, name);
  }
}

function parsePart(part: string): { text: string; ranges: Range[] } {
  const wrong = (): never =>
    expected(`days, hours, or days and then hours, as in ${EXAMPLE}`, part);
  const [found, dayWords, hourWords] = /^([a-z-]+)?\s*(\d\S*)?$/i.exec(part) ?? [];
  if (!found) wrong();
  const days = dayWords ? daysIn(dayWords) ?? wrong() : [...DAYS.keys()];
  const hours = hourWords ? hoursIn(hourWords) ?? wrong() : { from: 0, to: DAY };
  const names = new Set([days[0], days[days.length - 1]].map((day) => DAYS[day].slice(0, 3)));
  const times = [hours.from, hours.to > DAY ? hours.to - DAY : hours.to].map(timeOfDay);
  return {
    text: [dayWords && [...names].join("-"), hourWords && times.join("-")].filter(Boolean).join(
      " ",
    ),
    ranges: days.map((day) => ({ from: day * DAY + hours.from, to: day * DAY + hours.to })),
  };
}

/** Monday is 0. `Mon-Mon` could be one day or all, and is not understood. */
function daysIn(text: string): number[] | undefined {
  const [first, last, ...more] = text.toLowerCase().split("-").map((word) =>
    DAYS.findIndex((name) => word.length >= 3 && name.toLowerCase().startsWith(word))
  );
  if (first < 0 || last < 0 || first === last || more.length > 0) return undefined;
  const length = ((last ?? first) - first + 7) % 7 + 1;
  return Array.from({ length }, (_, i) => (first + i) % 7);
}

/** Hours that pass midnight belong to the day on which they begin. */
function hoursIn(text: string): Range | undefined {
  const [from, to, ...more] = text.split("-").map((time) => {
    const [, hours, minutes] = /^(\d\d?)[:.]([0-5]\d)$/.exec(time) ?? [];
    return 60 * Number(hours) + Number(minutes);
  });
  const isValid = from < DAY && to <= DAY && from !== to && more.length === 0;
  return isValid ? { from, to: to > from ? to : to + DAY } : undefined;
}

function timeOfDay(minutes: number): string {
  return [Math.floor(minutes / 60), minutes % 60].map((n) => String(n).padStart(2, "0")).join(":");
}

/** Parts that touch are one off-time, also from Sunday to Monday. */
function joined(ranges: Range[]): Range[] {
  const all: Range[] = [];
  for (const { from, to } of ranges.toSorted((a, b) => a.from - b.from)) {
    const last = all.at(-1);
    if (last && from <= last.to) last.to = Math.max(last.to, to);
    else all.push({ from, to });
  }
  const last = all[all.length - 1];
  while (all.length > 1 && all[0].from + WEEK <= last.to) {
    last.to = Math.max(last.to, all[0].to + WEEK);
    all.shift();
  }
  return all;
}
