/** What the receiver has yet to hear: the difference between what it was told and what is so. */
import type { WallTime } from "../lib/clock.ts";
import { chunks } from "../lib/lists.ts";
import { nextTurn } from "../lib/time.ts";
import { codeName, STATUS } from "../protocol/announcement.ts";
import { mutedUntil } from "../registry/notes.ts";
import type { Summary, Told } from "../registry/notices.ts";
import type { DeviceFinder, LossEvent } from "../registry/parts/finding.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Notes } from "../registry/records.ts";

const DEVICES_PER_READ = 999;

/** A device as messages and the `fleet` topic give it. */
export interface Listed extends Omit<Summary, "status_id" | "last_seen" | "heard_at"> {
  last_seen: string | null;
  /** Its status now, or `forgotten`. */
  status: string;
}

export interface News {
  /** As it is now or, if it has been forgotten, as it was. */
  device: Summary & { notes?: Notes };
  /** As in {@link Listed}. */
  status: string;
  before: Told | undefined;
  /** Newest first. */
  losses: LossEvent[];
}

export function listed(device: Summary, status = codeName(STATUS, device.status_id)): Listed {
  const { id, name, location, mac_address } = device;
  const last_seen = device.last_seen === null ? null : new Date(device.last_seen).toISOString();
  return { id, name, location, mac_address, last_seen, status };
}

/** The loss of a muted device is no news, for as long as that lasts. */
export async function findNews(store: DeviceFinder & NoticeStore, now: WallTime): Promise<News[]> {
  const told = new Map<string, Told | undefined>();
  for (const { id } of await store.find({ status: STATUS.lost, untold: true })) {
    told.set(id, undefined);
  }
  for (const one of await store.told("outdated")) told.set(one.device.id, one);

  // A device may have changed back since it was found.
  return (await asTheyAre(store, told)).filter(({ device, status, before }) =>
    status === "lost" ? !before?.certain && !mutedUntil(device.notes, now) : before !== undefined
  );
}

/** The devices that were told of, are still lost, and are not muted. */
export async function findStillLost(
  store: DeviceFinder & NoticeStore,
  now: WallTime,
): Promise<News[]> {
  const told = new Map((await store.told("all")).map((one) => [one.device.id, one]));
  return (await asTheyAre(store, told))
    .filter(({ device, status }) => status === "lost" && !mutedUntil(device.notes, now));
}

async function asTheyAre(
  store: DeviceFinder,
  told: Map<string, Told | undefined>,
): Promise<News[]> {
  const news: News[] = [];
  for (const ids of chunks([...told.keys()], DEVICES_PER_READ)) {
    const devices = await store.summaries(ids);
    const losses = await store.losses(ids);
    for (const id of ids) {
      const before = told.get(id);
      const now = devices.get(id);
      const status = now ? codeName(STATUS, now.status_id) : "forgotten";
      const device = now ?? before?.device;
      if (device) news.push({ device, status, before, losses: losses.get(id) ?? [] });
    }
    await nextTurn();
  }
  return news;
}

/**
 * Whether it is ok and has been heard since its loss was told. A hearing changes both of its times.
 * A corrected clock changes only the one, and a restore only the other.
 */
export function isBack({ device, status, before }: News): boolean {
  const then = before?.device;
  return status === "ok" && device.last_seen !== then?.last_seen &&
    device.heard_at !== then?.heard_at;
}
