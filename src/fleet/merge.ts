/**
 * What a restore or a copy makes of a device. What was announced and set comes from the incoming
 * side. Its last-seen, and whether it is lost, come from the side that heard it later. Pure.
 */
import { CLOCKS_APART_MS, type WallTime } from "../lib/clock.ts";
import { SHOWN } from "../liveness/heartbeat.ts";
import { STATUS } from "../protocol/announcement.ts";
import { amended } from "../registry/notes.ts";
import type { DeviceExport } from "../registry/parts/upkeep.ts";
import {
  BEATS_TO_SHOW,
  HISTORY_LENGTH,
  type HistoryEntry,
  isOfStatus,
  type Presence,
  UNCOUNTED,
} from "../registry/records.ts";

type WithPresence = DeviceExport & { presence: Presence };

/** `present` is the device as the registry has it now, if it does. What was told is left as it is. */
export function merged(
  incoming: DeviceExport,
  present: DeviceExport | undefined,
  now: WallTime,
): DeviceExport {
  const keepsHearings = isKnown(present) &&
    !(isKnown(incoming) && heardLater(incoming, present, now));
  const device = keepsHearings ? withHearingsOf(present, incoming) : uncounted(incoming);
  const hasHeartbeat = [incoming, present].some((one) => one?.presence?.beats === BEATS_TO_SHOW);
  if (!hasHeartbeat || !device.presence) return device;
  return { ...device, presence: { ...device.presence, ...SHOWN } };
}

/** A listening time means something only in its own registry. */
function uncounted(device: DeviceExport): DeviceExport {
  return { ...device, presence: device.presence && { ...device.presence, heard_at: UNCOUNTED } };
}

function isKnown(device: DeviceExport | undefined): device is WithPresence {
  return device?.presence !== undefined;
}

function heardLater(incoming: WithPresence, present: WithPresence, now: WallTime): boolean {
  const [theirs, ours] = [incoming.presence, present.presence];
  // With one first-seen, both sides stem from the same registry. The side that has recorded a loss
  // or a return of its own has then been in use since they parted.
  const haveOneOrigin = theirs.first_seen === ours.first_seen;
  const theirsWasInUse = haveOneOrigin && lossesOnlyIn(incoming, present).length > 0;
  const oursWasInUse = haveOneOrigin && lossesOnlyIn(present, incoming).length > 0;
  if (theirs.last_seen === ours.last_seen) return theirsWasInUse && !oursWasInUse;
  // The clock may have gone back since the backup, which makes the backup look like the later one.
  const isInTheFuture = theirs.last_seen > now + CLOCKS_APART_MS;
  const isSurelyOlder = oursWasInUse && ours.heard_at > theirs.heard_at;
  return theirs.last_seen > ours.last_seen && !isInTheFuture && !isSurelyOlder;
}

/** The latest losses and recoveries of `a`, back to the first entry that `b` has too. */
function lossesOnlyIn(a: DeviceExport, b: DeviceExport): HistoryEntry[] {
  const shared = a.history.findIndex(({ time, type }) =>
    b.history.some((other) => other.time === time && other.type === type)
  );
  return a.history.slice(0, shared < 0 ? undefined : shared)
    .filter(({ type }) => type === "lost" || type === "recovered");
}

/** The incoming device, with all that the registry has learnt from hearing it, or not hearing it. */
function withHearingsOf(present: WithPresence, incoming: DeviceExport): DeviceExport {
  const status_id = statusOf(present.details.status_id, incoming.details.status_id);
  const { last_seen, beats, last_beat } = present.presence;
  const heard_at = status_id === present.details.status_id ? present.presence.heard_at : UNCOUNTED;
  const { rhythm, trial, mute, retained, wasQueued, excuse } = present.notes ?? {};
  // An interval that it has outgrown would make it lost, and the end of a mute would be news.
  const kept = { ...rhythm && { rhythm, trial }, ...mute && { mute }, ...retained && { retained } };
  return {
    ...incoming,
    details: { ...incoming.details, status_id },
    presence: { ...incoming.presence ?? present.presence, last_seen, heard_at, beats, last_beat },
    notes: amended(incoming.notes, { ...kept, wasQueued, excuse }),
    history: latestOf([...lossesOnlyIn(present, incoming), ...incoming.history]),
  };
}

/** Being disabled is set, like a name, and so it comes in. Being lost is the registry's finding. */
function statusOf(present: number, incoming: number): number {
  if (incoming === STATUS.disabled) return incoming;
  return present === STATUS.lost || incoming === STATUS.lost ? present : incoming;
}

/** As much as a store keeps. */
function latestOf(history: HistoryEntry[]): HistoryEntry[] {
  const tooOld = new Set(history.filter(isOfStatus).slice(HISTORY_LENGTH));
  return history.filter((entry) => !tooOld.has(entry));
}
