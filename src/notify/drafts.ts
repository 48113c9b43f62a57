/** Works out which message about devices is due, if any. */
import { hash } from "node:crypto";
import type { NotifySettings } from "../config/config.ts";
import type { Source } from "../fleet/source.ts";
import type { NotifierState } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Moment } from "../registry/queries.ts";
import { calmed } from "./calm.ts";
import { silentLocations } from "./locations.ts";
import { aboutDevices, MOST_LISTED, type Notification, reminder } from "./message.ts";
import { findNews, findStillLost, type News } from "./news.ts";

const REMINDER = "reminder";

/** One message, and what to record of it: before it is sent, and once it is taken. */
export interface Draft {
  notification: Notification;
  news: News[];
  /** The same for a message that says nothing but what the one before it did. */
  gist: string;
  ifSent?: Partial<NotifierState>;
  ifTaken?: Partial<NotifierState>;
}

export interface DraftOptions extends Pick<Source, "lostAfter" | "fresh"> {
  store: DeviceFinder & NoticeStore & LivenessStore;
  settings: Pick<NotifySettings, "calm" | "remindMs">;
}

/** With `most`, for a receiver that has found a message too large, the rest waits for the next. */
export async function newsDraft(
  options: DraftOptions,
  now: Moment,
  most = MOST_LISTED,
): Promise<Draft | undefined> {
  const { store, lostAfter, settings } = options;
  let news = await findNews(store, now.wall);
  const silent = await silentLocations(options, news, now.reading);
  if (settings.calm) {
    const told = silent.size > 0 ? await store.told("all") : [];
    news = await calmed(news, silent, told, lostAfter, now.wall);
  }
  if (news.length === 0) return undefined;
  // More than any message lists is one message all the same, or it would be a flood.
  if (news.length <= MOST_LISTED) news = news.slice(0, most);
  const said = news.slice(0, MOST_LISTED).map(({ device, status }) => device.id + status);
  const gist = hash("sha1", [news.length, ...said.sort()].join());
  const notification = aboutDevices(news, { counts: await store.counts(), silent, now }, most);
  return { notification, news, gist };
}

/** `ageMs` is the age of the state, which is written with each request. */
export async function reminderDraft(
  options: DraftOptions,
  now: Moment,
  { answer }: Partial<NotifierState>,
  ageMs: number,
): Promise<Draft | undefined> {
  const { store, settings: { remindMs = Infinity } } = options;
  const hasFailed = answer?.gist === REMINDER && answer.outcome !== "taken" && remindMs < Infinity;
  if (ageMs < remindMs && !hasFailed) return undefined;
  const lost = await findStillLost(store, now.wall);
  if (lost.length === 0) return undefined;
  const silent = await silentLocations(options, lost, now.reading);
  const notification = reminder(lost, { counts: await store.counts(), silent, now });
  return { notification, news: [], gist: REMINDER };
}
