/** Finds out whether devices have fallen silent alone, or with their location or the whole fleet. */
import { type ListeningTime, msBetween } from "../lib/clock.ts";
import { chunks } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { LastSeen, LivenessStore, Watched } from "../registry/parts/liveness.ts";
import type { Moment } from "../registry/queries.ts";
import { locationKey, type TimeoutNotes, UNCOUNTED } from "../registry/records.ts";
import { type LostAfter, timeoutOf } from "./deadline.ts";
import { isSilenceExpected } from "./expected.ts";

/** A device is missing after this share of its timeout. */
export const MISSING_SHARE = 0.5;
/** The database passes over all devices for each location, so many are better read at once. */
const MOST_READ_APART = 5;

/** A device that has been heard. `quietMs` counts only the time in which we listened. */
export interface Member {
  id: string;
  isLost: boolean;
  quietMs: number;
  timeoutMs: number | undefined;
}

/** A location that is down. */
export interface Down {
  /** Disabled devices are left out, and so are those whose silence is expected. */
  members: Member[];
  /** The ids of those that are still heard. With none, it is silent. */
  heard: string[];
}

export interface Silences {
  /** By {@link locationKey}. */
  locations: Map<string, Down>;
  /** Its members, if none of them is heard. */
  fleet?: Member[];
}

export interface SilenceSource {
  store: Pick<LivenessStore, "eachWatched" | "lastHeard">;
  lostAfter: LostAfter;
  /** Adds a last-seen time that the worker has not written yet. */
  fresh?<T extends LastSeen>(device: T): T;
}

/**
 * A location is down when at least two of its devices are missing, and more are missing than are
 * still heard. The fleet is silent when at least two are missing, and none is heard.
 *
 * "Heard" means within half the timeout of one that is lost. So a daily device that is not yet due
 * counts on neither side.
 */
export async function silencesAround(
  source: SilenceSource,
  lost: { location: string; notes?: TimeoutNotes; beats?: number }[],
  { listened: now, wall }: Pick<Moment, "listened" | "wall">,
): Promise<Silences> {
  const { store, lostAfter, fresh } = source;
  const places = new Map<string, { location: string; ms: number }>();
  let fleetMs = Infinity;
  for await (const some of paced(chunks(lost))) {
    for (const device of some) {
      const ms = MISSING_SHARE * (timeoutOf(device, lostAfter) ?? Infinity);
      fleetMs = Math.min(fleetMs, ms);
      const isShortest = ms < (places.get(locationKey(device))?.ms ?? Infinity);
      if (locationKey(device) && isShortest) places.set(locationKey(device), { ...device, ms });
    }
  }
  if (fleetMs === Infinity) return { locations: new Map() };

  const fleetMayBeSilent = msBetween((await store.lastHeard()).heard_at, now) >= fleetMs;
  const filters = fleetMayBeSilent || places.size > MOST_READ_APART
    ? [{}]
    : [...places.values()].map(({ location }) => ({ location }));
  const locations = new Map<string, Down>();
  for (const place of places.keys()) locations.set(place, { members: [], heard: [] });
  const fleet: Member[] = [];
  for (const filter of filters) {
    await store.eachWatched(filter, (stored) => {
      const place = locationKey(stored);
      const member = memberOf(fresh?.(stored) ?? stored, lostAfter, now);
      if (member.quietMs < fleetMs) fleetMs = Infinity;
      const isHeard = member.quietMs < (places.get(place)?.ms ?? 0) && !isMissing(member);
      if (isHeard) locations.get(place)?.heard.push(member.id);
      if (stored.status_id !== STATUS.ok && !member.isLost) return;
      if (isMissing(member) && isSilenceExpected(stored, member.timeoutMs, wall)) return;
      locations.get(place)?.members.push(member);
      fleet.push(member);
    });
  }
  const missing = (members: Member[]): number => members.filter(isMissing).length;
  const isDown = ({ members, heard }: Down): boolean =>
    missing(members) > Math.max(heard.length, 1);
  return {
    locations: new Map(locations.entries().filter(([, location]) => isDown(location))),
    fleet: fleetMayBeSilent && fleetMs < Infinity && missing(fleet) >= 2 ? fleet : undefined,
  };
}

export function isMissing({ isLost, quietMs, timeoutMs = Infinity }: Member): boolean {
  return isLost || quietMs >= MISSING_SHARE * timeoutMs;
}

/** Whether the two were last heard at about the same time, as in one power cut. */
export function wentDownTogether(
  a: Pick<Member, "quietMs" | "timeoutMs">,
  b: Pick<Member, "quietMs" | "timeoutMs">,
): boolean {
  return Math.abs(a.quietMs - b.quietMs) <= Math.min(a.timeoutMs ?? 0, b.timeoutMs ?? 0);
}

/** Whether the device's silence is that of a whole place, and so no fault of its own. */
export function isPartOfOutage(
  { locations, fleet }: Silences,
  device: Member & { location: string },
): boolean {
  const members = fleet ?? locations.get(locationKey(device))?.members ?? [];
  return members.some((other) =>
    other.id !== device.id && isMissing(other) && wentDownTogether(device, other)
  );
}

export function memberOf(
  { id, status_id, heard_at, notes, beats }: Watched,
  setting: LostAfter,
  now: ListeningTime,
): Member {
  // After a restore or a copy, the count begins anew only for the devices that are ok.
  const uncountedMs = status_id === STATUS.ok ? 0 : Infinity;
  const quietMs = heard_at === UNCOUNTED ? uncountedMs : Math.max(msBetween(heard_at, now), 0);
  return {
    id,
    isLost: status_id === STATUS.lost,
    quietMs,
    timeoutMs: timeoutOf({ notes, beats }, setting),
  };
}
