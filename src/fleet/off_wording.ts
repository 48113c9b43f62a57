/** Off-times in words, for people. */
import type { WallTime } from "../lib/clock.ts";
import { formatDuration } from "../lib/duration.ts";
import { DAYS } from "../liveness/off_text.ts";
import { inZone, offTimesAround, scheduleOf } from "../liveness/off_times.ts";
import type { DeviceView } from "./view.ts";

/** Such as "Next off: Fri 18:00 to Mon 07:00, Europe/Berlin." */
export function describeNextOff(off: string, now: WallTime): string {
  const zone = scheduleOf(off)?.zone;
  const coming = offTimesAround(off, now).filter(({ to }) => to > now);
  const next = coming.find(({ from }) => from > now);
  if (!zone || !next) return "This release cannot read that, so it excuses nothing.";
  const named = (time: WallTime): string => {
    const there = inZone(time, zone);
    return `${DAYS[there.dayOfWeek - 1].slice(0, 3)} ${there.toPlainTime().toString().slice(0, 5)}`;
  };
  const present = coming[0] === next ? "" : `Off now, until ${named(coming[0].to)}. `;
  return `${present}Next off: ${named(next.from)} to ${named(next.to)}, ${zone}.`;
}

/** Undefined unless one of the off-times is too short to excuse a loss. */
export function describeTooShort(
  off: string | undefined,
  timeoutMs: number | undefined,
): string | undefined {
  const ranges = off === undefined ? [] : scheduleOf(off)?.ranges ?? [];
  const shortestMs = 60_000 * Math.min(...ranges.map(({ from, to }) => to - from));
  if (timeoutMs === undefined || shortestMs > timeoutMs) return undefined;
  return `An off-time of ${formatDuration(shortestMs)} excuses nothing, since it is no longer ` +
    `than the timeout of ${formatDuration(timeoutMs)}.`;
}

export function describeOffTimes({ off, lost_after_seconds }: DeviceView, now: WallTime): string {
  if (off === null) return "";
  const tooShort = describeTooShort(
    off,
    lost_after_seconds ? 1000 * lost_after_seconds : undefined,
  );
  return [describeNextOff(off, now), tooShort].filter(Boolean).join(" ");
}
