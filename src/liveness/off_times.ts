/** Lays a device's off-times on the calendar. Pure. */
import type { WallTime } from "../lib/clock.ts";
import { Recent } from "../lib/recent.ts";
import { joinSpans, type Span } from "../registry/spans.ts";
import { parseSchedule, type Schedule } from "./off_text.ts";

const WEEK_MS = 7 * 86_400_000;
/** From the week before last, since an off-time and a timeout that it outlasts are under a week each. */
const WEEKS_AROUND = [-3, -2, -1, 0, 1, 2, 3];

/** Many devices share a few schedules, and the calendar is slow. */
const known = new Recent<string, Span[]>(200);

/** Undefined if it cannot be read, as when it names a zone that only a newer Deno knows. */
export function scheduleOf(stored: string): Schedule | undefined {
  try {
    return parseSchedule(stored, () => undefined);
  } catch {
    return undefined;
  }
}

/** In order, with at least those of the weeks before and after that time. */
export function offTimesAround(stored: string | undefined, time: WallTime): Span[] {
  if (stored === undefined) return [];
  const week = Math.floor(time / WEEK_MS);
  const key = `${week} ${stored}`;
  const spans = known.get(key) ?? laidOut(scheduleOf(stored), week * WEEK_MS);
  known.set(key, spans);
  return spans;
}

export function isOffAt(stored: string | undefined, time: WallTime): boolean {
  return offTimesAround(stored, time).some(({ from, to }) => from <= time && time < to);
}

export function inZone(time: WallTime, zone: string): Temporal.ZonedDateTime {
  return Temporal.Instant.fromEpochMilliseconds(Math.floor(time)).toZonedDateTimeISO(zone);
}

function laidOut(schedule: Schedule | undefined, time: WallTime): Span[] {
  if (!schedule) return [];
  const { zone, ranges } = schedule;
  const date = inZone(time, zone).toPlainDate();
  const monday = date.subtract({ days: date.dayOfWeek - 1 }).toPlainDateTime();
  const spans = WEEKS_AROUND.flatMap((weeks) => {
    const at = (minutes: number): WallTime =>
      firstReached(monday.add({ weeks }).add({ minutes }), zone);
    return ranges.map(({ from, to }) => ({ from: at(from), to: at(to) }));
  });
  return joinSpans(spans.filter(({ from, to }) => to > from));
}

/** Summer time shows some times twice and skips others. This is when the clock first gets there. */
function firstReached(shown: Temporal.PlainDateTime, zone: string): WallTime {
  const time = shown.toZonedDateTime(zone, { disambiguation: "earlier" });
  const isSkipped = !time.toPlainDateTime().equals(shown);
  return (isSkipped ? time.getTimeZoneTransition("next") ?? time : time).epochMilliseconds;
}
