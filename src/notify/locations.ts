/** Finds the locations that are silent as a whole. */
import { placeOf } from "../fleet/locations.ts";
import type { Source } from "../fleet/source.ts";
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
  const losses = news.filter(({ status }) => status === "lost");
  const wanted = new Set(losses.map(({ device }) => placeOf(device)).filter(Boolean));
  const silent: SilentLocations = new Map();
  if (wanted.size === 0) return silent;
  const there = (await store.watched({})).filter((device) => wanted.has(placeOf(device)));
  for (const [place, devices] of Map.groupBy(there, placeOf)) {
    const members = devices.flatMap((device) =>
      memberOf(fresh?.(device) ?? device, lostAfter, now)
    );
    const isSilent = members.every(({ isLost, quietMs, timeoutMs }) =>
      isLost || quietMs >= QUIET_SHARE * timeoutMs
    );
    if (isSilent && members.length > 1) silent.set(place, members);
  }
  return silent;
}

function memberOf(device: Watched, setting: LostAfter, now: Reading): Member[] {
  const { id, status_id, heard_at, notes } = device;
  const quietMs = heard_at === UNCOUNTED ? 0 : Math.max(now - heard_at, 0);
  const timeoutMs = timeoutOf(notes, setting);
  const isLost = status_id === STATUS.lost;
  if (timeoutMs === undefined || !(isLost || status_id === STATUS.ok)) return [];
  return [{ id, isLost, quietMs, timeoutMs }];
}
