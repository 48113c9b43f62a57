/** What a client may not send, beyond what mqtt-packet refuses. Numbers are the specifications'. */
import { type Buffer, isUtf8 } from "node:buffer";

/** MQTT 5's reason codes. */
export const REASON = {
  success: 0,
  noSuchSubscription: 0x11,
  unspecified: 0x80,
  malformed: 0x81,
  protocolError: 0x82,
  wrongVersion: 0x84,
  badClientId: 0x85,
  badLogin: 0x86,
  shuttingDown: 0x8b,
  badAuthenticationMethod: 0x8c,
  keepAliveTimeout: 0x8d,
  takenOver: 0x8e,
  badFilter: 0x8f,
  badTopic: 0x90,
  noSuchPacketId: 0x92,
  badTopicAlias: 0x94,
  tooLarge: 0x95,
  overQuota: 0x97,
  noSharing: 0x9e,
};

/** The client is turned away. The message gives cause and cure. */
export class Unwelcome extends Error {
  constructor(readonly reason: number, message: string) {
    super(message);
  }
}

export function brokenRule(rule: string, reason = REASON.protocolError): Unwelcome {
  return new Unwelcome(reason, `it broke the rules of MQTT (${rule})`);
}

/** As on Mosquitto. A level costs memory, and time with every message. */
const MOST_SLASHES = 200;

/** Mosquitto's library hangs up on a text with one of these, so it must reach no subscriber. */
const FORBIDDEN = /[\p{Cc}\p{Noncharacter_Code_Point}]/u;

function quoted(text: string): string {
  return JSON.stringify(text.slice(0, 100));
}

/** Decoding replaces the bytes that are not UTF-8, so only the bytes can tell. */
export function decoded(bytes: Buffer): string {
  const text = bytes.toString();
  const wasReplaced = text.includes("\ufffd") && !isUtf8(bytes);
  if (!wasReplaced && !text.includes("\0")) return text;
  const cure = "a text must be UTF-8, and its length must not count a closing NUL";
  throw new Unwelcome(REASON.malformed, `it sent ${quoted(text)}; ${cure}`);
}

/** For a text that is passed on to other clients. */
export function textOf(bytes: Buffer): string {
  const text = decoded(bytes);
  if (!FORBIDDEN.test(text)) return text;
  throw new Unwelcome(
    REASON.malformed,
    `it sent ${quoted(text)}, and other clients would refuse the control character in that; ` +
      "look for a line break at the end of a topic",
  );
}

function levelsOf(text: string, reason: number): string[] {
  const levels = text.split("/", MOST_SLASHES + 2);
  if (levels.length <= MOST_SLASHES + 1) return levels;
  throw new Unwelcome(reason, `it sent ${quoted(text)}, with more than ${MOST_SLASHES} slashes`);
}

/** 3.3.2-2, 4.7.3-1. */
export function topicOf(bytes: Buffer): string {
  const topic = textOf(bytes);
  if (topic.length > MOST_SLASHES) levelsOf(topic, REASON.badTopic);
  if (topic !== "" && !/[+#]/.test(topic)) return topic;
  throw brokenRule(`the topic ${quoted(topic)} is empty, or has a wildcard`, REASON.badTopic);
}

/** 4.7.1: a wildcard is a whole level, and `#` the last one. */
export function checkFilter(bytes: Buffer): void {
  const filter = textOf(bytes);
  const isWellFormed = levelsOf(filter, REASON.badFilter).every((level, i, all) =>
    level === "+" || (level === "#" && i === all.length - 1) || !/[+#]/.test(level)
  );
  if (filter !== "" && isWellFormed) return;
  throw brokenRule(`${quoted(filter)} is no filter`, REASON.badFilter);
}

/** The parser gives -1 for one that is cut off. */
export function checkPacketId(id = 0): number {
  if (id > 0) return id;
  throw brokenRule("a packet id is 0, or missing");
}

const NEVER_ZERO = ["receiveMaximum", "maximumPacketSize", "subscriptionIdentifier"];

/** The parser gives a list for a property that is repeated, and null or -1 for one that is cut off. */
export function checkProperties(properties: object = {}, allowed: string[]): void {
  for (const [name, value] of Object.entries(properties)) {
    if (name === "userProperties") continue;
    const isZero = NEVER_ZERO.includes(name) && !value;
    const isWrong = Array.isArray(value) || value === null || value === -1 || isZero;
    if (isWrong || !allowed.includes(name)) throw brokenRule(`the property ${name} is wrong here`);
  }
}
