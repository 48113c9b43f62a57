/**
 * What a restore or a copy makes of a device. What was announced and set comes from the incoming
 * side. Its last-seen, and whether it is lost, come from the side that heard it later. Pure.
 */
import { CLOCKS_APART_MS, type WallTime } from "../lib/clock.ts";
import { STATUS } from "../protocol/announcement.ts";
import { amended } from "../registry/notes.ts";
import type { Whole } from "../registry/parts/upkeep.ts";
import {
  HISTORY_LENGTH,
  type HistoryEntry,
  isOfStatus,
  type Presence,
  UNCOUNTED,
} from "../registry/records.ts";

type Known = Whole & { presence: Presence };

/** `present` is the device as the registry has it now, if it does. */
export function merged(incoming: Whole, present: Whole | undefined, now: WallTime): Whole {
  if (isKnown(present) && !(isKnown(incoming) && heardLater(incoming, present, now))) {
    return withLifeOf(present, incoming);
  }
  const presence = incoming.presence && { ...incoming.presence, heard_at: UNCOUNTED };
  // Where the registry has the device, it knows whether the end of a loss has been told.
  const told = present?.told ?? (!present || isLost(incoming) ? incoming.told : undefined);
  return { ...incoming, presence, told };
}

function isKnown(device: Whole | undefined): device is Known {
  return device?.presence !== undefined;
}

function isLost({ details }: Whole): boolean {
  return details.status_id === STATUS.lost;
}

function heardLater(incoming: Known, present: Known, now: WallTime): boolean {
  const [theirs, ours] = [incoming.presence, present.presence];
  if (theirs.last_seen === ours.last_seen) {
    return hasGoneOn(incoming, present) && !hasGoneOn(present, incoming);
  }
  // The clock may have gone back since the backup, which makes the backup look like the later one.
  const isInTheFuture = theirs.last_seen > now + CLOCKS_APART_MS;
  const isSurelyOlder = hasGoneOn(present, incoming) && ours.heard_at > theirs.heard_at;
  return theirs.last_seen > ours.last_seen && !isInTheFuture && !isSurelyOlder;
}

/** Whether the two have one origin, and `a` has been lost or has recovered since they parted. */
function hasGoneOn(a: Known, b: Known): boolean {
  return a.presence.first_seen === b.presence.first_seen && lossesSince(a, b).length > 0;
}

/** The latest losses and recoveries of `a`, back to the first entry that `b` has too. */
function lossesSince(a: Whole, b: Whole): HistoryEntry[] {
  const shared = a.history.findIndex(({ time, type }) =>
    b.history.some((other) => other.time === time && other.type === type)
  );
  return a.history.slice(0, shared < 0 ? undefined : shared)
    .filter(({ type }) => type === "lost" || type === "recovered");
}

function withLifeOf(present: Known, incoming: Whole): Whole {
  const { status_id } = isLost(present) || isLost(incoming) ? present.details : incoming.details;
  const { last_seen } = present.presence;
  const heard_at = status_id === present.details.status_id ? present.presence.heard_at : UNCOUNTED;
  const { rhythm, trial, mute } = present.notes ?? {};
  // An interval that it has outgrown would make it lost, and the end of a mute would be news.
  const kept = { ...rhythm && { rhythm, trial }, ...mute && { mute } };
  return {
    ...incoming,
    details: { ...incoming.details, status_id },
    presence: { ...incoming.presence ?? present.presence, last_seen, heard_at },
    notes: amended(incoming.notes, kept),
    history: latestOf([...lossesSince(present, incoming), ...incoming.history]),
    told: present.told,
  };
}

/** As much as a store keeps. */
function latestOf(history: HistoryEntry[]): HistoryEntry[] {
  const tooOld = new Set(history.filter(isOfStatus).slice(HISTORY_LENGTH));
  return history.filter((entry) => !tooOld.has(entry));
}
