/** Puts news into words that fit a phone, and every receiver's limits. Pure. */
import { Buffer } from "node:buffer";
import { total } from "../fleet/census.ts";
import { placeOf } from "../fleet/locations.ts";
import { roughly } from "../fleet/wording.ts";
import { silenceMs } from "../liveness/deadline.ts";
import { isUnsteady, recentLosses } from "../liveness/unsteady.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { Moment } from "../registry/queries.ts";
import { UNCOUNTED } from "../registry/records.ts";
import { inert } from "./inert.ts";
import type { SilentLocations } from "./locations.ts";
import { isBack, type Listed, listed, type News } from "./news.ts";

/** Discord takes 2,000 characters, and ntfy makes an attachment of 4,096 bytes. */
const LIMIT = { characters: 2000, bytes: 4000 };
export const MOST_LISTED = 1000;
const MOST_NAMED = 50;
const LONGEST = { name: 60, location: 40 };

export interface Notification {
  title: string;
  /** It stands on its own, since most receivers are sent no title. */
  message: string;
  devices: Listed[];
}

/** What a message says besides the news. */
export interface Background {
  /** The whole fleet, by status. */
  counts: Map<number, number>;
  silent: SilentLocations;
  now: Moment;
}

const WORDS = ["lost", "back", "no longer lost"] as const;
type Word = typeof WORDS[number];

/** The news of one location. */
interface Group {
  place: string;
  news: News[];
  byWord: Partial<Record<Word, News[]>>;
}

/** `devices` gets at most `mostListed`. */
export function aboutDevices(
  news: News[],
  background: Background,
  mostListed = MOST_LISTED,
): Notification {
  const groups = byLocation(news);
  const title = WORDS.flatMap((word) => headlines(groups, word, background.silent)).join(", ");
  const inOrder = WORDS.values().flatMap((word) =>
    groups.values().flatMap(({ byWord }) => byWord[word] ?? [])
  );
  const devices = [...inOrder.take(mostListed)].map(({ device, status }) => listed(device, status));
  return { title, message: fitted(title, groups, background), devices };
}

export function reminder(stillLost: News[], background: Background): Notification {
  const groups = byLocation(stillLost);
  const title = `${subjectOf(groups.flatMap(({ news }) => news))} still lost`;
  return { title, message: fitted(title, groups, background), devices: [] };
}

function wordFor(news: News): Word {
  if (news.status === "lost") return "lost";
  return isBack(news) ? "back" : "no longer lost";
}

/** The location with most losses comes first, and in each the losses. */
function byLocation(news: News[]): Group[] {
  const nameKey = ({ device }: News): string => device.name.toLowerCase();
  const losses = ({ byWord }: Group): number => byWord.lost?.length ?? 0;
  return [...Map.groupBy(news, ({ device }) => placeOf(device))].map(([place, all]) => {
    // To sort more than any message can list would hold up the worker for little.
    if (news.length <= MOST_LISTED) all.sort((a, b) => nameKey(a) < nameKey(b) ? -1 : 1);
    const byWord = Object.groupBy(all, wordFor);
    const ordered = new Array<News>().concat(...WORDS.map((word) => byWord[word] ?? []));
    return { place, news: ordered, byWord };
  }).sort((a, b) => losses(b) - losses(a) || (a.place < b.place ? -1 : 1));
}

/** Such as "Barn is silent" and "Freezer is lost". Of many locations, only the first is named. */
function headlines(groups: Group[], word: Word, silent: SilentLocations): string[] {
  const parts = groups.map(({ place, byWord }) => ({ place, news: byWord[word] ?? [] }))
    .filter(({ news }) => news.length > 0);
  const headline = ({ place, news }: typeof parts[number]): string =>
    word === "lost" && silent.has(place)
      ? `${locationOf(news[0])} is silent`
      : `${subjectOf(news)} ${word}`;
  if (parts.length <= 2) return parts.map(headline);
  const others = parts.slice(1).reduce((sum, { news }) => sum + news.length, 0);
  return [headline(parts[0]), `${count(others)} more are ${word}`];
}

/** With its verb, as in "Freezer is" or "4 devices in Barn are". */
function subjectOf(news: News[]): string {
  if (news.length === 1) return `${nameOf(news[0])} is`;
  if (news.length === 2) return `${nameOf(news[0])} and ${nameOf(news[1])} are`;
  const place = placeOf(news[0].device);
  const isOnePlace = place !== "" && news.every(({ device }) => placeOf(device) === place);
  return `${count(news.length)} devices${isOnePlace ? ` in ${locationOf(news[0])}` : ""} are`;
}

/** Names as many locations, and as many devices in each, as fit. */
function fitted(title: string, groups: Group[], background: Background): string {
  const lost = background.counts.get(STATUS.lost) ?? 0;
  const head = `${title}. In all, ${count(lost)} of ${count(total(background.counts))} ` +
    `${lost === 1 ? "is" : "are"} lost.`;
  const paragraphs = groups.slice(0, MOST_NAMED).map((group) => ({
    heading: headingOf(group, groups.length > 1, background.silent),
    lines: group.news.slice(0, MOST_NAMED).map((one) => line(one, background.now)),
    size: group.news.length,
  }));
  const naming = (most: number): string => {
    const texts = paragraphs.slice(0, most).map(({ heading, lines, size }) =>
      [heading, ...lines.slice(0, most), size > most && `and ${count(size - most)} more`]
        .filter(Boolean).join("\n")
    );
    const elsewhere = groups.slice(most).reduce((sum, { news }) => sum + news.length, 0);
    if (elsewhere > 0) texts.push(`and ${count(elsewhere)} more elsewhere`);
    return [head, ...texts].join("\n\n");
  };
  let most = MOST_NAMED;
  while (most > 0 && !fits(naming(most))) most--;
  return naming(most);
}

function headingOf(
  { place, news }: Group,
  isOneOfSeveral: boolean,
  silent: SilentLocations,
): string {
  if (place === "") return isOneOfSeveral ? "No location:" : "";
  const members = silent.get(place);
  if (!members) return `${locationOf(news[0])}:`;
  const start = `${locationOf(news[0])} is silent:`;
  const quiet = members.filter(({ isLost }) => !isLost);
  if (quiet.length === 0) return `${start} all ${count(members.length)} lost`;
  const quietMs = quiet.reduce((least, one) => Math.min(least, one.quietMs), Infinity);
  const others = quiet.length === 1 ? "one" : count(quiet.length);
  return `${start} ${count(members.length - quiet.length)} of ${count(members.length)} lost, ` +
    `and nothing from the other ${others} for ${roughly(quietMs)}`;
}

function line(news: News, now: Moment): string {
  const remarks = news.status === "lost" ? ofLoss(news, now) : [ofEnd(news)];
  return `• ${nameOf(news)}: ${remarks.join("; ")}`;
}

function ofLoss({ device, losses }: News, now: Moment): string[] {
  const { last_seen, heard_at = UNCOUNTED, notes } = device;
  const remarks = [
    last_seen === null
      ? "lost, never heard"
      : `lost, last seen ${roughly(silenceMs({ last_seen, heard_at }, now))} ago`,
  ];
  if (notes?.problems?.rejected) remarks.push("its latest messages were rejected");
  if (isUnsteady(losses, now.wall)) {
    remarks.push(`unsteady, lost ${recentLosses(losses, now.wall)} times in 24 h`);
  }
  return remarks;
}

function ofEnd(news: News): string {
  const { status, before, losses } = news;
  if (status !== "ok") return `no longer lost, now ${status}`;
  if (!isBack(news)) return "no longer lost, though not heard yet";
  const lastSeen = before?.device.last_seen ?? Infinity;
  const since = losses.filter(({ time }) => time > lastSeen);
  const drops = since.filter(({ type }) => type === "lost").length;
  if (drops > 1) return `back, after dropping out ${drops} times`;
  // Under a clock that has gone back, the times are out of order, and give no length.
  const [recovery, loss] = since;
  const isInOrder = loss && recovery.type === "recovered" && recovery.time >= loss.time;
  return isInOrder ? `back, gone for ${roughly(recovery.time - lastSeen)}` : "back";
}

function nameOf({ device }: News): string {
  return inert(device.name || device.id, LONGEST.name);
}

function locationOf({ device }: News): string {
  return inert(device.location, LONGEST.location);
}

function count(number: number): string {
  return number.toLocaleString("en");
}

function fits(text: string): boolean {
  return text.length < LIMIT.characters && Buffer.byteLength(text) < LIMIT.bytes;
}
