/** Puts news into words that fit a phone, and every receiver's limits. Pure. */
import { Buffer } from "node:buffer";
import { total } from "../fleet/census.ts";
import { roughly } from "../fleet/wording.ts";
import { printable } from "../lib/printable.ts";
import { silenceMs } from "../liveness/deadline.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { Moment } from "../registry/queries.ts";
import { UNCOUNTED } from "../registry/records.ts";
import { isBack, type Listed, listed, type News } from "./news.ts";

/** Discord takes 2,000 characters, and ntfy makes an attachment of 4,096 bytes. */
const LIMIT = { characters: 2000, bytes: 4000 };
const MOST_LISTED = 1000;
const MOST_NAMED = 50;
const LONGEST = { name: 60, location: 40, cause: 300 };

export interface Notification {
  title: string;
  /** It stands on its own, since most receivers are sent no title. */
  message: string;
  devices: Listed[];
}

/** Signs that a chat would make a mention, a link or a command of, and harmless look-alikes. */
const DEFUSED: [RegExp, string][] = [
  [/@/g, "＠"],
  [/#/g, "＃"],
  [/~/g, "∼"],
  [/</g, "‹"],
  [/>/g, "›"],
  [/\[/g, "("],
  [/\]/g, ")"],
  [/\//g, "∕"],
  [/&(?=\w+;)/g, "＆"],
  [/:(?=\S)/g, "∶"],
  [/[.。．｡](?=[\p{L}\p{N}])/gu, "․"],
];

/** Others' text, cut short, in which nothing mentions anyone or links anywhere. */
function inert(text: string, longest: number): string {
  const characters = [...printable(text)];
  const short = characters.length > longest
    ? [...characters.slice(0, longest - 1), "…"]
    : characters;
  return DEFUSED.reduce((safe, [sign, lookAlike]) => safe.replace(sign, lookAlike), short.join(""));
}

interface Section {
  word: string;
  size: number;
  /** As many as a message can list. */
  news: News[];
}

function wordFor(news: News): "lost" | "back" | "no longer lost" {
  if (news.status === "lost") return "lost";
  return isBack(news) ? "back" : "no longer lost";
}

function byName(a: News, b: News): number {
  return a.device.name.toLowerCase() < b.device.name.toLowerCase() ? -1 : 1;
}

/** `counts` has the whole fleet by status. */
export function aboutDevices(
  news: News[],
  counts: Map<number, number>,
  now: Moment,
): Notification {
  const all = { lost: [] as News[], back: [] as News[], "no longer lost": [] as News[] };
  for (const one of news) all[wordFor(one)].push(one);
  const sections = Object.entries(all).filter(([, some]) => some.length > 0)
    .map(([word, some]) => ({
      word,
      size: some.length,
      news: some.slice(0, MOST_LISTED).sort(byName),
    }));

  const title = titleOf(sections);
  const lost = counts.get(STATUS.lost) ?? 0;
  const head = `${title}. In all, ${count(lost)} of ${count(total(counts))} ` +
    `${lost === 1 ? "is" : "are"} lost.`;
  const naming = (most: number): string =>
    [head, ...sections.map((section) => paragraph(section, most, now))].join("\n\n");
  let named = MOST_NAMED;
  while (named > 1 && !fits(naming(named))) named--;
  const devices = sections.flatMap((section) => section.news).slice(0, MOST_LISTED)
    .map(({ device, status }) => listed(device, status));
  return { title, message: naming(named), devices };
}

function titleOf(sections: Section[]): string {
  const [{ word, size, news }, ...others] = sections;
  if (size === 1 && others.length === 0) return `${nameOf(news[0])} is ${word}`;
  const first = `${count(size)} ${size === 1 ? "device" : "devices"} ${word}`;
  return [first, ...others.map(({ word, size }) => `${count(size)} ${word}`)].join(", ");
}

function paragraph({ word, size, news }: Section, most: number, now: Moment): string {
  const heading = `${word[0].toUpperCase()}${word.slice(1)}:`;
  const lines = news.slice(0, most).map((one) => `• ${line(one, now)}`);
  if (size > most) lines.push(`and ${count(size - most)} more`);
  return [heading, ...lines].join("\n");
}

function line(news: News, now: Moment): string {
  const { status, device: { location, last_seen, heard_at = UNCOUNTED } } = news;
  const who = location ? `${nameOf(news)} (${inert(location, LONGEST.location)})` : nameOf(news);
  if (status === "ok") return isBack(news) ? who : `${who}, though not heard yet`;
  if (status !== "lost") return `${who}, now ${status}`;
  if (last_seen === null) return `${who}, never heard`;
  return `${who}, last seen ${roughly(silenceMs({ last_seen, heard_at }, now))} ago`;
}

function nameOf({ device }: News): string {
  return inert(device.name || device.id, LONGEST.name);
}

function count(number: number): string {
  return number.toLocaleString("en");
}

function fits(text: string): boolean {
  return text.length < LIMIT.characters && Buffer.byteLength(text) < LIMIT.bytes;
}

export type Part = "broker" | "database";

export function aboutOutage(part: Part, worker: string, cause: string | undefined): Notification {
  const title = `The ${part} is down`;
  const why = cause ? `\n\n${inert(cause, LONGEST.cause)}` : "";
  const message = `${title} for the worker ${inert(worker, LONGEST.name)}, and has been for five ` +
    `minutes or more. Until it is back, that worker cannot tell which devices are lost.${why}`;
  return { title, message, devices: [] };
}

export function aboutReturn(part: Part, worker: string): Notification {
  const title = `The ${part} is back`;
  return { title, message: `${title} for the worker ${inert(worker, LONGEST.name)}.`, devices: [] };
}

export const TEST: Notification = {
  title: "Test from lambdaiot-discovery",
  message: "This is a test from lambdaiot-discovery. News of lost devices will arrive here.",
  devices: [],
};
