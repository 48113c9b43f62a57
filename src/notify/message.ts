/** Puts news into words that fit a phone, and every receiver's limits. Pure. */
import { Buffer } from "node:buffer";
import { type Counts, total, unexpected } from "../fleet/census.ts";
import type { Suffix } from "../fleet/namesakes.ts";
import { roughly, WHILE_AWAY } from "../fleet/wording.ts";
import { CLOCKS_APART_MS, msBetween } from "../lib/clock.ts";
import { formatDuration } from "../lib/duration.ts";
import { type Down, isMissing, type Silences } from "../liveness/silence.ts";
import { isUnsteady, recentLosses } from "../liveness/unsteady.ts";
import type { Summary, Told } from "../registry/notices.ts";
import type { Moment } from "../registry/queries.ts";
import { type Heard, locationKey, UNCOUNTED, withoutPadding } from "../registry/records.ts";
import { STEADY_AFTER_TIMEOUTS } from "./calm.ts";
import { causeOfSilence, describeQuiet, type Evidence } from "./cause.ts";
import { inert } from "./inert.ts";
import { didNotWake, isBack, isStillLost, type Listed, listed, type News } from "./news.ts";

/** Discord takes 2,000 characters, and ntfy makes an attachment of 4,096 bytes. */
const LIMIT = { characters: 2000, bytes: 4000 };
export const MOST_LISTED = 1000;
const MOST_NAMED = 50;
export const MOST_SURVIVORS_NAMED = 2;
const LONGEST = { name: 60, location: 40 };
/** A restart, or another worker's lead, may set wall time and listening time this far apart. */
const MEASURES_APART = { share: 0.25, mostMs: 120_000 };
const WENT_BACK = "The database has lost its latest changes";
const ASLEEP = "did not wake";
const NONE_HEARD = "No device is heard";

export interface Notification {
  title: string;
  /** It stands on its own, since most receivers are sent no title. */
  message: string;
  devices: Listed[];
}

export interface Worded {
  notification: Notification;
  /** What it calls down around a device. A long message has no room for every location. */
  silentAt(device: Summary): Required<Told>["named"]["silent"];
}

/** What a message says besides the news. */
export interface Background extends Counts {
  silences: Silences;
  now: Moment;
  calm: boolean;
  evidence: Evidence;
  suffix: Suffix;
  /** By {@link locationKey}, the first of those that are still heard in a location that is down. */
  survivors: Map<string, Summary[]>;
  /** How many further losses there are, besides those among the news. */
  moreLost?: number;
  /** It names all that are lost, since the database has forgotten what was told. */
  isSummary?: boolean;
}

const WORDS = ["lost", "still lost", "back", "no longer lost"] as const;
type Word = typeof WORDS[number];

/** The news of one location. */
interface Group {
  place: string;
  news: News[];
  byWord: Partial<Record<Word, News[]>>;
}

/** Those that are still lost are named in the text, and are not among the `devices`. */
export function aboutDevices(news: News[], background: Background): Worded {
  const groups = byLocation(news);
  const title = background.isSummary ? WENT_BACK : titleOf(groups, background);
  const inOrder = WORDS.values().filter((word) => word !== "still lost").flatMap((word) =>
    groups.values().flatMap(({ byWord }) => byWord[word] ?? [])
  );
  const devices = [...inOrder.take(MOST_LISTED)].map((one) => listed(one.device, one.status));
  const { message, shown } = fitted(title, groups, background);
  const { fleet, locations } = background.silences;
  const places = new Set(shown.map(({ place }) => place).filter((place) => locations.has(place)));
  const silentAt: Worded["silentAt"] = (device) => {
    if (fleet) return "fleet";
    return places.has(locationKey(device)) ? "location" : undefined;
  };
  return { notification: { title, message, devices }, silentAt };
}

/** Those whose names a message about this news may give. */
export function nameable(news: News[]): Summary[] {
  return byLocation(news).slice(0, MOST_NAMED).flatMap(({ news }) =>
    news.slice(0, MOST_NAMED).map(({ device }) => device)
  );
}

function wordFor(news: News): Word {
  if (news.status === "lost") return isStillLost(news) ? "still lost" : "lost";
  return isBack(news) ? "back" : "no longer lost";
}

/** The location with most losses comes first, and in each the losses. */
function byLocation(news: News[]): Group[] {
  const nameKey = ({ device }: News): string => device.name.toLowerCase();
  const losses = ({ byWord }: Group): number => byWord.lost?.length ?? 0;
  return [...Map.groupBy(news, ({ device }) => locationKey(device))].map(([place, all]) => {
    // To sort more than any message can list would hold up the worker for little.
    if (news.length <= MOST_LISTED) all.sort((a, b) => nameKey(a) < nameKey(b) ? -1 : 1);
    const byWord = Object.groupBy(all, wordFor);
    const ordered = new Array<News>().concat(...WORDS.map((word) => byWord[word] ?? []));
    return { place, news: ordered, byWord };
  }).sort((a, b) => losses(b) - losses(a) || (a.place < b.place ? -1 : 1));
}

function titleOf(groups: Group[], background: Background): string {
  const stillLost = groups.flatMap(({ byWord }) => byWord["still lost"] ?? []);
  return [
    ...background.silences.fleet ? [NONE_HEARD] : headlines(groups, "lost", background),
    ...headlines(groups, "back", background),
    ...headlines(groups, "no longer lost", background),
    ...stillLost.length > 0 ? [`${subjectOf(stillLost, background)} still lost`] : [],
  ].join(", ");
}

/** Such as "Barn is silent" and "Freezer is lost". Of many locations, only the worst is named. */
function headlines(groups: Group[], word: Word, background: Background): string[] {
  const parts = groups.map(({ place, byWord }) => ({ place, news: byWord[word] ?? [] }))
    .filter(({ news }) => news.length > 0);
  const headline = ({ place, news }: typeof parts[number]): string => {
    if (news.every(didNotWake)) return `${whoOf(news, background)} ${ASLEEP}`;
    const down = word === "lost" && background.silences.locations.get(place);
    return down ? stateOf(news[0], down) : `${subjectOf(news, background)} ${word}`;
  };
  const moreLost = word === "lost" && background.moreLost || 0;
  const others = parts.slice(1).reduce((sum, { news }) => sum + news.length, 0);
  if (moreLost > 0) {
    return [`${count((parts[0]?.news.length ?? 0) + others + moreLost)} devices are lost`];
  }
  if (parts.length <= 2) return parts.map(headline);
  if (word !== "lost") return [`${count(parts[0].news.length + others)} devices are ${word}`];
  return [headline(parts[0]), `${count(others)} more are ${word}`];
}

/** With its verb, as in "Freezer is" or "4 devices in Barn are". */
function subjectOf(news: News[], background: Background): string {
  return `${whoOf(news, background)} ${news.length === 1 ? "is" : "are"}`;
}

function whoOf(news: News[], background: Background): string {
  if (news.length <= 2) return news.map(({ device }) => nameOf(device, background)).join(" and ");
  const place = locationKey(news[0].device);
  const isOnePlace = place !== "" && news.every(({ device }) => locationKey(device) === place);
  return `${count(news.length)} devices${isOnePlace ? ` in ${locationOf(news[0])}` : ""}`;
}

/** Names as many locations, and as many devices in each, as fit. */
function fitted(
  title: string,
  groups: Group[],
  background: Background,
): { message: string; shown: Group[] } {
  const { counts, expected, silences, moreLost = 0 } = background;
  const lost = unexpected(background);
  const head = [
    `${title}. In all, ${lost === 0 ? "none" : count(lost)} of ${count(total(counts))} ` +
    `${lost > 1 ? "are" : "is"} lost${
      expected > 0 ? `, besides ${count(expected)} as expected` : ""
    }.`,
  ];
  if (background.isSummary) {
    head.push(
      "This replaces the earlier messages, and names all that are lost now. A device that has " +
        "died only just before is told of again within its timeout.",
    );
  }
  if (silences.fleet) head.push(causeOfSilence(silences.fleet, background.evidence));
  const paragraphs = groups.slice(0, MOST_NAMED).map((group) => ({
    heading: headingOf(group, groups.length > 1, background),
    lines: group.news.slice(0, MOST_NAMED).map((one) => line(one, background)),
    size: group.news.length,
  }));
  const naming = (most: number): string => {
    const texts = paragraphs.slice(0, most).map(({ heading, lines, size }) =>
      [heading, ...lines.slice(0, most), size > most && `and ${count(size - most)} more`]
        .filter(Boolean).join("\n")
    );
    const elsewhere = groups.slice(most).reduce((sum, { news }) => sum + news.length, 0);
    if (elsewhere > 0) texts.push(`and ${count(elsewhere)} more elsewhere`);
    if (moreLost > 0) texts.push(`and ${count(moreLost)} further losses, here or elsewhere`);
    return [...head, ...texts].join("\n\n");
  };
  let most = MOST_NAMED;
  while (most > 0 && !fits(naming(most))) most--;
  return { message: naming(most), shown: groups.slice(0, most) };
}

function headingOf(
  { place, news }: Group,
  isOneOfSeveral: boolean,
  background: Background,
): string {
  if (place === "") return isOneOfSeveral ? "No location:" : "";
  const down = background.silences.locations.get(place);
  if (!down) return `${locationOf(news[0])}:`;
  const { members, heard } = down;
  const start = `${stateOf(news[0], down)}:`;
  const others = members.filter(({ isLost }) => !isLost);
  const share = `${count(members.length - others.length)} of ${count(members.length)} lost`;
  const nothingFrom = (which: string, quiet: typeof members): string =>
    `nothing from ${which} ${quiet.length === 1 ? "one" : count(quiet.length)} for ${
      describeQuiet(quiet)
    }`;
  if (heard.length === 0) {
    if (others.length === 0) return `${start} all ${count(members.length)} lost`;
    return `${start} ${share}, and ${nothingFrom("the other", others)}`;
  }
  const missing = others.filter(isMissing);
  const named = (background.survivors.get(place) ?? []).map((one) => nameOf(one, background));
  const who = named.length === heard.length ? named.join(" and ") : `${count(heard.length)} others`;
  const more = missing.length > 0 ? `, and ${nothingFrom("another", missing)}` : "";
  return `${start} ${share}${more}; ${who} ${heard.length === 1 ? "is" : "are"} still heard`;
}

/** "Is silent" is said only when none is heard. */
function stateOf(news: News, { heard }: Down): string {
  return `${locationOf(news)} is ${heard.length === 0 ? "silent" : "mostly down"}`;
}

function line(news: News, background: Background): string {
  const remarks = news.status === "lost" ? ofLoss(news, background) : [ofEnd(news)];
  return `• ${nameOf(news.device, background)}: ${remarks.join("; ")}`;
}

function ofLoss(news: News, { now, calm }: Background): string[] {
  const { device, history, timeoutMs } = news;
  const remarks = [
    [didNotWake(news) ? ASLEEP : wordFor(news), ...silenceOf(device, now)].join(", "),
  ];
  if (device.notes?.problems?.rejected) remarks.push("its latest messages were rejected");
  if (!isUnsteady(history, now.wall)) return remarks;
  remarks.push(`unsteady, lost ${recentLosses(history, now.wall)} times in 24 h`);
  if (calm && timeoutMs) {
    const steadyAfter = formatDuration(STEADY_AFTER_TIMEOUTS * timeoutMs);
    remarks.push(`you will hear that it is back once it has been ok for ${steadyAfter}`);
  }
  return remarks;
}

function silenceOf(device: Summary, now: Moment): string[] {
  const { last_seen, heard_at = UNCOUNTED, wasQueued } = device;
  if (last_seen === null) return ["never heard"];
  if (wasQueued) return [`last seen ${WHILE_AWAY}`];
  if (heard_at === UNCOUNTED || heard_at > now.listened) return [];
  if (measuresAgree({ last_seen, heard_at }, { last_seen: now.wall, heard_at: now.listened })) {
    return [`last seen ${roughly(now.wall - last_seen)} ago`];
  }
  return [`not heard for at least ${roughly(msBetween(heard_at, now.listened), Math.floor)}`];
}

function ofEnd(news: News): string {
  const { device, status, before, history } = news;
  if (status !== "ok") return `no longer lost, now ${status}`;
  const [then, now] = [before?.device, device].map((one) => (
    { last_seen: one?.last_seen ?? 0, heard_at: one?.heard_at ?? UNCOUNTED }
  ));
  if (then.last_seen === now.last_seen) return "no longer lost, though not heard yet";
  if (!isBack(news)) return "no longer lost";
  if (before?.device.wasQueued || device.wasQueued || !measuresAgree(then, now)) return "back";
  const since = history.filter(({ time }) => time > then.last_seen);
  const drops = since.filter(({ type }) => type === "lost").length;
  if (drops > 1) return `back, after dropping out ${drops} times`;
  const [recovery] = since;
  const isInOrder = drops === 1 && recovery.type === "recovered" && recovery.time <= now.last_seen;
  return isInOrder ? `back, gone for ${roughly(recovery.time - then.last_seen)}` : "back";
}

/**
 * Whether as much time has passed by the clock as we have listened. If not, the clock has been set
 * or we were away, and the dates say nothing of how long the device was silent.
 */
function measuresAgree(from: Heard, to: Heard): boolean {
  const listenedMs = msBetween(from.heard_at, to.heard_at);
  const { share, mostMs } = MEASURES_APART;
  const allowedMs = Math.min(share * listenedMs, mostMs) + CLOCKS_APART_MS;
  return Math.abs(to.last_seen - from.last_seen - listenedMs) <= allowedMs;
}

function nameOf(device: Summary, { suffix }: Background): string {
  return device.name ? inert(device.name, LONGEST.name) + suffix(device) : device.id;
}

function locationOf({ device }: News): string {
  return inert(withoutPadding(device.location), LONGEST.location);
}

function count(number: number): string {
  return number.toLocaleString("en");
}

function fits(text: string): boolean {
  return text.length < LIMIT.characters && Buffer.byteLength(text) < LIMIT.bytes;
}
