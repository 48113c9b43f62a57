/** What the receiver has yet to hear: the difference between what it was told and what is so. */
import type { WallTime } from "../lib/clock.ts";
import { chunks } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import { type LostAfter, timeoutOf } from "../liveness/deadline.ts";
import { isExpected } from "../liveness/expected.ts";
import { codeName, STATUS } from "../protocol/announcement.ts";
import { type Summary, type Told, toldById } from "../registry/notices.ts";
import type { DeviceFinder, Summarised } from "../registry/parts/finding.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import { type HistoryEntry, isHearing, locationKey } from "../registry/records.ts";

const DEVICES_PER_READ = 999;
/** No message lists so many. The rest of a larger outage is only counted, which spares memory. */
export const MOST_LOSSES_READ = 5000;

/** A device as messages and the `fleet` topic give it. */
export interface Listed
  extends Omit<Summary, "status_id" | "last_seen" | "heard_at" | "wasQueued"> {
  last_seen: string | null;
  /** Only if it was truly heard at some earlier time. */
  seen_while_away?: true;
  /** Its status now, or `forgotten`. */
  status: string;
}

export interface NewsSource {
  store: DeviceFinder & NoticeStore;
  lostAfter: LostAfter;
}

export interface News {
  /** As it is now or, if it has been forgotten, as it was. */
  device: Summary & Partial<Summarised>;
  /** As in {@link Listed}. */
  status: string;
  before: Told | undefined;
  /** Its changes of status, newest first. */
  history: HistoryEntry[];
  timeoutMs: number | undefined;
}

export interface AllNews {
  news: News[];
  /** The ids of the losses beyond {@link MOST_LOSSES_READ}. */
  moreLost: string[];
}

export function listed(device: Summary, status = codeName(STATUS, device.status_id)): Listed {
  const { id, name, location, mac_address } = device;
  const last_seen = device.last_seen === null ? null : new Date(device.last_seen).toISOString();
  const doubt = device.wasQueued && { seen_while_away: true as const };
  return { id, name, location, mac_address, last_seen, ...doubt, status };
}

/** A loss is no news for as long as it is expected. */
export async function findNews(source: NewsSource, now: WallTime): Promise<AllNews> {
  const found = (await source.store.toTell(now)).sort((a, b) => a.id < b.id ? -1 : 1);
  const { losses = [], ends = [] } = Object.groupBy(found, (one) => one.isLost ? "losses" : "ends");
  const toRead = [...losses.slice(0, MOST_LOSSES_READ), ...ends];
  const told = new Map(toRead.map(({ id, before }) => [id, before]));
  // A device may have changed back since it was found.
  const news = (await asTheyAre(source, told)).filter(({ device, status, before }) =>
    status === "lost" ? !before?.certain && !isExpected(device, now) : before !== undefined
  );
  return { news, moreLost: losses.slice(MOST_LOSSES_READ).map(({ id }) => id) };
}

/** Of these devices, those that are lost, and not as expected. They come a few at a time. */
export async function* lostAmong(
  { store }: NewsSource,
  ids: string[],
  now: WallTime,
): AsyncGenerator<Summary[]> {
  for await (const some of paced(chunks(ids, DEVICES_PER_READ))) {
    const devices = [...(await store.summaries(some)).values()];
    yield devices.filter((one) => one.status_id === STATUS.lost && !isExpected(one, now));
  }
}

/** Of these devices, those that are still lost, and not as expected. */
export async function findStillLost(
  source: NewsSource,
  told: Told[],
  now: WallTime,
): Promise<News[]> {
  return (await asTheyAre(source, toldById(told)))
    .filter((one) => isStillLost(one) && !isExpected(one.device, now));
}

async function asTheyAre(
  { store, lostAfter }: NewsSource,
  told: Map<string, Told | undefined>,
): Promise<News[]> {
  const news: News[] = [];
  for await (const ids of paced(chunks([...told.keys()], DEVICES_PER_READ))) {
    const devices = await store.summaries(ids);
    const histories = await store.history(ids, "of status");
    for (const id of ids) {
      const before = told.get(id);
      const now = devices.get(id);
      const status = now ? codeName(STATUS, now.status_id) : "forgotten";
      const device = now ?? before?.device;
      const timeoutMs = now && timeoutOf(now, lostAfter);
      if (device) {
        news.push({ device, status, before, history: histories.get(id) ?? [], timeoutMs });
      }
    }
  }
  return news;
}

export function didNotWake(news: News): boolean {
  return news.status === "lost" && !isStillLost(news) && !!news.history[0]?.changes[0].did_not_wake;
}

export function isStillLost({ status, before }: News): boolean {
  return status === "lost" && before?.certain === true;
}

/**
 * Whether it is ok because it was heard. A new last-seen does not prove that, since setting the
 * clock gives it one too. So the latest change of its status must not be the operator's.
 */
export function isBack({ device, status, before, history: [latest] }: News): boolean {
  const wasByHearing = !latest || isHearing(latest);
  return status === "ok" && wasByHearing && device.last_seen !== before?.device.last_seen;
}

/** No location has this for its place, since a place is in lower case. */
export const FLEET = "FLEET";

/** What the receiver takes the device to have gone down with: its place, or the {@link FLEET}. */
export function outageOf({ device, before }: News): string {
  return before?.named?.silent === "fleet" ? FLEET : locationKey(device);
}
