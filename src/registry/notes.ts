import { isDeepStrictEqual } from "node:util";
import { CLOCKS_APART_MS, type WallTime } from "../lib/clock.ts";
import type { Notes } from "./records.ts";
import type { Span } from "./spans.ts";

/** Leaves out what is unset, at any depth. Gives `notes` itself if that changes nothing. */
export function amended(notes: Notes | undefined, changes: Notes): Notes | undefined {
  const next = pruned({
    ...notes,
    ...changes,
    problems: { ...notes?.problems, ...changes.problems },
  });
  return isDeepStrictEqual(next, notes) ? notes : next;
}

function pruned(record: object): object | undefined {
  const kept = Object.entries(record)
    .map(([key, value]) => [key, isRecord(value) ? pruned(value) : value])
    .filter(([, value]) => value !== undefined);
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}

function isRecord(value: unknown): value is object {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** When a mute holds. It has a beginning, since a clock that has gone far back must not prolong it. */
export function muteOf({ mute }: Notes): Span | undefined {
  return mute && { from: mute.until - 2 * mute.ms - CLOCKS_APART_MS, to: mute.until };
}

/** Undefined unless the device is muted. */
export function mutedUntil(notes: Notes | undefined, now: WallTime): WallTime | undefined {
  const mute = notes && muteOf(notes);
  return mute && mute.from <= now && now < mute.to ? mute.to : undefined;
}
