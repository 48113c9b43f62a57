/** What the receiver has yet to hear: the difference between what it was told and what is so. */
import { chunks } from "../lib/lists.ts";
import { nextTurn } from "../lib/time.ts";
import { codeName, STATUS } from "../protocol/announcement.ts";
import type { Summary, Told } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";

const DEVICES_PER_READ = 999;

/** A device as messages and the `fleet` topic give it. */
export interface Listed extends Omit<Summary, "status_id" | "last_seen" | "heard_at"> {
  last_seen: string | null;
  /** Its status now, or `forgotten`. */
  status: string;
}

export interface News {
  /** As it is now or, if it has been forgotten, as it was. */
  device: Summary;
  /** As in {@link Listed}. */
  status: string;
  before: Told | undefined;
}

export function listed(device: Summary, status = codeName(STATUS, device.status_id)): Listed {
  const { id, name, location, mac_address } = device;
  const last_seen = device.last_seen === null ? null : new Date(device.last_seen).toISOString();
  return { id, name, location, mac_address, last_seen, status };
}

export async function findNews(store: DeviceFinder & NoticeStore): Promise<News[]> {
  const told = new Map<string, Told | undefined>();
  for (const { id } of await store.find({ status: STATUS.lost, untold: true })) {
    told.set(id, undefined);
  }
  for (const one of await store.told("outdated")) told.set(one.device.id, one);

  const news: News[] = [];
  for (const ids of chunks([...told.keys()], DEVICES_PER_READ)) {
    const devices = await store.summaries(ids);
    for (const id of ids) {
      const before = told.get(id);
      const now = devices.get(id);
      const status = now ? codeName(STATUS, now.status_id) : "forgotten";
      // The device may have changed back since it was found.
      const isNews = status === "lost" ? !before?.certain : before !== undefined;
      const device = now ?? before?.device;
      if (isNews && device) news.push({ device, status, before });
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
