/** A message dates from when it arrived, however long it has waited to be stored. */
import { type Clock, msBetween, type WallTime } from "../lib/clock.ts";
import type { Heard } from "../registry/records.ts";
import type { Message } from "./backlog.ts";

/** Messages this close get one date, so that one statement writes the last-seen of a whole batch. */
const SAME_DATE_MS = 100;
/** A message that is stored sooner is taken as it comes, so that no worker's clock can void it. */
const HELD_MS = 1000;

/** By the clock as it is now, which may have been set since they came. */
export function datesOf(messages: Message[], clock: Clock): WallTime[] {
  const [wall, now] = [clock.wall(), clock.monotonic()];
  let date = -Infinity;
  return messages.map(({ receivedAt, date: first }) => {
    if (first !== undefined) return first;
    const own = Math.round(wall - msBetween(receivedAt, now));
    if (Math.abs(own - date) > SAME_DATE_MS) date = own;
    return date;
  });
}

/** Whether the device has been heard, by another worker, while this message waited. */
export function isOvertaken(
  arrivedAt: WallTime,
  stored: Heard | undefined,
  now: WallTime,
): boolean {
  if (!stored || now - arrivedAt < HELD_MS) return false;
  // A hearing in the future is from a wrong clock, and proves nothing.
  return stored.last_seen > arrivedAt + 2 * SAME_DATE_MS && stored.last_seen <= now;
}
