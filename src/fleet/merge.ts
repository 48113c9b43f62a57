/**
 * What a restore or a copy makes of a device. What was announced and set comes from the incoming
 * side. Its last-seen, and whether it is lost, come from the side that heard it later. Pure.
 */
import { STATUS } from "../protocol/announcement.ts";
import { amended } from "../registry/notes.ts";
import type { Whole } from "../registry/parts/upkeep.ts";
import {
  HISTORY_LENGTH,
  type HistoryEntry,
  type Presence,
  UNCOUNTED,
} from "../registry/records.ts";

type Known = Whole & { presence: Presence };

/** `present` is the device as the registry has it now, if it does. */
export function merged(incoming: Whole, present: Whole | undefined): Whole {
  if (isKnown(present) && !(isKnown(incoming) && heardLater(incoming, present))) {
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

function heardLater(incoming: Known, present: Known): boolean {
  const [theirs, ours] = [incoming.presence, present.presence];
  if (theirs.last_seen === ours.last_seen) {
    return hasGoneOn(incoming, present) && !hasGoneOn(present, incoming);
  }
  // The clock may have gone back since the backup. The odometer and the history then show it.
  const isSurelyOlder = hasGoneOn(present, incoming) && ours.heard_at > theirs.heard_at;
  return theirs.last_seen > ours.last_seen && !isSurelyOlder;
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
  const { rhythm, trial } = present.notes ?? {};
  return {
    ...incoming,
    details: { ...incoming.details, status_id },
    presence: { ...incoming.presence ?? present.presence, last_seen, heard_at },
    // An interval that it has outgrown would make it lost.
    notes: rhythm ? amended(incoming.notes, { rhythm, trial }) : incoming.notes,
    history: [...lossesSince(present, incoming), ...incoming.history].slice(0, HISTORY_LENGTH),
    told: present.told,
  };
}
