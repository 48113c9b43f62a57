/** Works out which message about devices is due, if any. */
import { type Span } from "../registry/spans.ts";
import { countsAt } from "../fleet/census.ts";
import { suffixesFor } from "../fleet/namesakes.ts";
import { hash } from "node:crypto";
import type { NotifySettings } from "../config/config.ts";
import type { WallTime } from "../lib/clock.ts";
import { unique } from "../lib/lists.ts";
import { isOffAt } from "../liveness/off_times.ts";
import { type Silences, silencesAround, type SilenceSource } from "../liveness/silence.ts";
import type { NotifierState, Summary, Told } from "../registry/notices.ts";
import type { Moment } from "../registry/queries.ts";
import { locationKey } from "../registry/records.ts";
import { calmed, type Past } from "./calm.ts";
import type { Evidence } from "./cause.ts";
import {
  aboutDevices,
  MOST_LISTED,
  MOST_SURVIVORS_NAMED,
  nameable,
  type Notification,
} from "./message.ts";
import {
  findNews,
  findStillLost,
  FLEET,
  isBack,
  isStillLost,
  lostAmong,
  type News,
  type NewsSource,
  outageOf,
} from "./news.ts";

/** A device whose reminder is within this share of being due joins one that goes now. */
const NEARLY_DUE = 0.25;

type ToldById = [id: string, told: Told | undefined][];

/** What to write of a message: into the shared state, and for each device. */
export interface Entry {
  state?: Partial<NotifierState>;
  told?: ToldById;
  /** Too many to hold at once. */
  moreTold?(): AsyncIterable<ToldById>;
  /** The times in which nobody watched, of which the receiver now knows. */
  gaps?: Span[];
}

/** One message, and what to record of it. */
export interface Draft {
  notification: Notification;
  /** The same for a message that says nothing but what the one before it did. */
  gist: string;
  /** How many devices it is about, up to as many as a message lists. */
  size?: number;
  beforeSending?: Entry;
  ifTaken?: Entry;
  ifRefused?: Entry;
  /** If it tells of the beginning of an outage: for how long that has lasted. */
  outageMs?: number;
}

export type DraftOptions = NewsSource & SilenceSource & {
  settings: Pick<NotifySettings, "calm" | "remindMs">;
  evidence(): Evidence;
};

/** The present, by this worker's measures and by the clock that all workers share. */
export interface Now extends Moment {
  byDatabase: WallTime;
}

/** With `most`, for a receiver that has found a message too large, the rest waits for the next. */
export async function newsDraft(
  options: DraftOptions,
  now: Now,
  most = Infinity,
): Promise<Draft | undefined> {
  const all = await findNews(options, now.wall);
  if (all.news.length === 0) return undefined;
  const past = await pastOf(options, all.news, now);
  const { stillLost } = past;
  const lost = losses([...all.news, ...stillLost]);
  const silences = await silencesAround(options, lost.map(({ device }) => device), now);
  const due = options.settings.calm ? calmed(all.news, past, silences, now.wall) : all.news;
  if (due.length === 0) return undefined;

  const news = due.slice(0, most);
  const moreLost = losses(news).length === losses(all.news).length ? all.moreLost : [];
  const said = news.slice(0, MOST_LISTED).map(({ device, status }) => device.id + status);
  const gist = hash("sha1", [news.length, ...said.sort()].join());
  const isBeside = besideReturns(news);
  const named = [...news, ...stillLost.filter(({ before }) => before && isBeside(before))];
  const size = Math.min(news.length, MOST_LISTED);
  return { ...await draftOf(options, { named, moreLost, silences }, now), gist, size };
}

function losses(news: News[]): News[] {
  return news.filter(({ status }) => status === "lost");
}

async function pastOf(source: NewsSource, news: News[], now: Now): Promise<Past> {
  const isBeside = besideReturns(news);
  const beside: Told[] = [];
  const calledSilent: Past["calledSilent"] = new Map();
  await source.store.eachTold((one) => {
    if (isBeside(one)) beside.push(one);
    if (one.named?.silent) calledSilent.set(one.device.id, one.named.silent);
  });
  return { calledSilent, stillLost: await findStillLost(source, beside, now.wall) };
}

/** After the database has lost what was told, the receiver's picture is replaced as a whole. */
export async function summaryDraft(
  options: DraftOptions,
  now: Now,
  most = Infinity,
): Promise<Draft> {
  const told = await options.store.told("all");
  const stillLost = await findStillLost(options, told, now.wall);
  const named = [
    ...(await findNews(options, now.wall)).news,
    ...stillLost.map((one) => ({ ...one, before: undefined })),
  ].slice(0, most);
  const background = { named, silences: { locations: new Map() }, isSummary: true };
  const draft = await draftOf(options, background, now);
  return {
    ...draft,
    gist: "summary",
    size: Math.min(named.length, MOST_LISTED),
    ifTaken: { ...draft.ifTaken, state: { wentBack: undefined } },
  };
}

export async function reminderDraft(
  options: DraftOptions,
  now: Now,
  most = Infinity,
): Promise<Draft | undefined> {
  const { store, settings: { remindMs } } = options;
  if (remindMs === undefined) return undefined;
  // An older release kept no time. One in the future is from a wrong clock, and holds up nothing.
  const ageMs = ({ named, device }: Told): number => {
    const ms = now.byDatabase - (named?.at ?? device.last_seen ?? 0);
    return ms < -NEARLY_DUE * remindMs ? Infinity : ms;
  };
  const nearlyDue: Told[] = [];
  await store.eachTold((one) => ageMs(one) >= (1 - NEARLY_DUE) * remindMs && nearlyDue.push(one));
  if (!nearlyDue.some((one) => ageMs(one) >= remindMs)) return undefined;
  const oldestFirst = nearlyDue.sort((a, b) => ageMs(b) - ageMs(a) || 0);
  const named = (await findStillLost(options, oldestFirst, now.wall))
    .filter(({ device }) => !isOffAt(device.notes?.off, now.byDatabase)).slice(0, most);
  if (!named.some(({ before }) => before && ageMs(before) >= remindMs)) return undefined;
  const silences = await silencesAround(options, named.map(({ device }) => device), now);
  const size = Math.min(named.length, MOST_LISTED);
  return { ...await draftOf(options, { named, silences }, now), gist: "reminder", size };
}

/** Picks the told devices that a reader of these returns might take to be back too. */
function besideReturns(news: News[]): (told: Told) => boolean {
  const returns = news.filter(isBack);
  const places = new Set(returns.map(({ device }) => locationKey(device)));
  const endsFleetSilence = returns.some((one) => outageOf(one) === FLEET);
  return ({ device, named }) =>
    (locationKey(device) !== "" && places.has(locationKey(device))) ||
    (endsFleetSilence && named?.silent === "fleet");
}

interface Content {
  named: News[];
  /** Losses that the message only counts. */
  moreLost?: string[];
  silences: Silences;
  isSummary?: boolean;
}

async function draftOf(
  options: DraftOptions,
  { named, moreLost = [], silences, isSummary }: Content,
  now: Now,
): Promise<Omit<Draft, "gist">> {
  const { store, settings: { calm }, evidence } = options;
  const shown = nameable(named);
  const survivors = await survivorsBeside(store, shown, silences);
  const { notification, silentAt } = aboutDevices(named, {
    suffix: await suffixesFor(store, [...shown, ...survivors.values().flatMap((some) => some)]),
    survivors,
    evidence: evidence(),
    ...await countsAt(store, now.wall),
    silences,
    now,
    calm,
    moreLost: moreLost.length,
    isSummary,
  });
  const toldOfLoss = (device: Summary): Told => (
    { device, certain: true, named: { at: now.byDatabase, silent: silentAt(device) } }
  );
  async function* moreTold(): AsyncGenerator<ToldById> {
    for await (const some of lostAmong(options, moreLost, now.wall)) {
      yield some.map((device) => [device.id, toldOfLoss(device)]);
    }
  }
  const draft = {
    notification,
    beforeSending: { told: [] as ToldById },
    ifTaken: { told: [] as ToldById, moreTold },
    ifRefused: { told: [] as ToldById },
  };
  const record = (id: string, before?: Told, meanwhile?: Told, after?: Told): void => {
    draft.beforeSending.told.push([id, meanwhile]);
    draft.ifTaken.told.push([id, after]);
    draft.ifRefused.told.push([id, before]);
  };
  for (const one of named) {
    const { device, status, before } = one;
    const isLost = status === "lost";
    // The record of a loss stays as it was, since it shows whether the device has been heard since.
    const meanwhile = isStillLost(one) && before
      ? withSilence(before, undefined)
      : { device: isLost ? device : before?.device ?? device, certain: false };
    record(
      device.id,
      before,
      meanwhile,
      isLost ? toldOfLoss(device) : undefined,
    );
  }

  // The message is the last word on its locations, also for the devices there that it leaves out.
  const ids = new Set(named.map(({ device }) => device.id));
  const places = new Set(named.map(({ device }) => locationKey(device)));
  await store.eachTold((one) => {
    const { device, named: { silent } = {} } = one;
    const isOverruled = silent === "fleet" || (silent && places.has(locationKey(device)));
    if (!isOverruled || ids.has(device.id) || silent === silentAt(device)) return;
    record(device.id, one, withSilence(one, undefined), withSilence(one, silentAt(device)));
  });
  return draft;
}

async function survivorsBeside(
  store: NewsSource["store"],
  devices: Summary[],
  { locations }: Silences,
): Promise<Map<string, Summary[]>> {
  const ids = unique(devices.map(locationKey))
    .flatMap((place) => locations.get(place)?.heard.slice(0, MOST_SURVIVORS_NAMED) ?? []);
  return Map.groupBy((await store.summaries(ids)).values(), locationKey);
}

function withSilence(told: Told, silent: Required<Told>["named"]["silent"]): Told {
  return { ...told, named: told.named && { ...told.named, silent } };
}
