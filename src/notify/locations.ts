/** Finds the locations that are silent as a whole. */
import { placeOf } from "../fleet/locations.ts";
import type { Source } from "../fleet/source.ts";
import { inTurns } from "../lib/lists.ts";
import { type LostAfter, timeoutOf } from "../liveness/deadline.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { LivenessStore, Watched } from "../registry/parts/liveness.ts";
import { type Reading, UNCOUNTED } from "../registry/records.ts";
import type { News } from "./news.ts";

/** A device counts as quiet after this share of its timeout. */
export const QUIET_SHARE = 0.5;

/** A watched device. `quietMs` counts only the time in which we listened. */
export interface Member {
  id: string;
  isLost: boolean;
  quietMs: number;
  timeoutMs: number;
}

/** By {@link placeOf}. Each has two members or more, all of them lost or quiet. */
export type SilentLocations = Map<string, Member[]>;

/** Of the locations in which there is a loss among the news. */
export async function silentLocations(
  { store, lostAfter, fresh }: Pick<Source, "lostAfter" | "fresh"> & { store: LivenessStore },
  news: News[],
  now: Reading,
): Promise<SilentLocations> {
  const members = new Map<string, Member[]>();
  for await (const some of inTurns(news)) {
    for (const { status, device } of some) {
      if (status === "lost" && device.location) members.set(placeOf(device), []);
    }
  }
  if (members.size === 0) return members;
  for await (const some of inTurns(await store.watched({}))) {
    for (const device of some) {
      members.get(placeOf(device))?.push(...memberOf(fresh?.(device) ?? device, lostAfter, now));
    }
  }
  return new Map(members.entries().filter(([, all]) => all.length > 1 && all.every(isSilent)));
}

function isSilent({ isLost, quietMs, timeoutMs }: Member): boolean {
  return isLost || quietMs >= QUIET_SHARE * timeoutMs;
}

function memberOf(device: Watched, setting: LostAfter, now: Reading): Member[] {
  const { id, status_id, heard_at, notes } = device;
  const quietMs = heard_at === UNCOUNTED ? 0 : Math.max(now - heard_at, 0);
  const timeoutMs = timeoutOf(notes, setting);
  const isLost = status_id === STATUS.lost;
  if (timeoutMs === undefined || !(isLost || status_id === STATUS.ok)) return [];
  return [{ id, isLost, quietMs, timeoutMs }];
}
