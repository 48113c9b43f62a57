/** Makes text safe for a chat room. */
import { printable } from "../lib/printable.ts";

/** Signs that a chat would make a mention or a hidden link of, and harmless look-alikes. */
const MENTIONS: [RegExp, string][] = [
  [/@/g, "＠"],
  [/#/g, "＃"],
  [/~/g, "∼"],
  [/</g, "‹"],
  [/>/g, "›"],
  [/\[/g, "("],
  [/\]/g, ")"],
  [/&(?=\w+;)/g, "＆"],
];

/** The same for plain links and commands. */
const LINKS: [RegExp, string][] = [
  [/\//g, "∕"],
  [/:(?=\S)/g, "∶"],
  [/[.。．｡](?=[\p{L}\p{N}])/gu, "․"],
];

function defused(text: string, longest: number, signs: [RegExp, string][]): string {
  const characters = [...printable(text)];
  const short = characters.length > longest
    ? [...characters.slice(0, longest - 1), "…"]
    : characters;
  return signs.reduce((safe, [sign, lookAlike]) => safe.replace(sign, lookAlike), short.join(""));
}

/** A device's text, cut short, in which nothing mentions anyone or links anywhere. */
export function inert(text: string, longest: number): string {
  return defused(text, longest, [...MENTIONS, ...LINKS]);
}

/** An error of ours, whose paths and addresses stay as they are. It may quote a device. */
export function quoted(text: string, longest: number): string {
  return defused(text, longest, MENTIONS);
}
