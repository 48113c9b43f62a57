/** The way in: a payload's bytes to an announcement, or to the reasons why it is none. */
import { isUtf8 } from "node:buffer";
import { type Announcement, LIMITS, type List } from "./announcement.ts";
import { wrongIds } from "./id_check.ts";
import { parseJson } from "./json.ts";
import { packingOf } from "./packing.ts";
import { validate } from "./schema.ts";
import { tidy } from "./tidy.ts";

export type IdPolicy = "warn" | "strict";

interface Accepted {
  kind: "accepted";
  announcement: Announcement;
  /** A list was missing, so nothing may be deleted. */
  partial: boolean;
  /** All but those about ids, whose hashing would be a large part of a heartbeat's cost. */
  warnings: string[];
}

export type Parsed = Accepted | { kind: "empty" } | { kind: "rejected"; reasons: string[] };

const utf8 = new TextDecoder();

const MOST_LINES = 10;
const OPENING_BRACE = 0x7b;
const NOT_UTF8 =
  "payload: some bytes are not UTF-8, and are shown as \ufffd. The usual causes are " +
  "another encoding, or a text that a small buffer has cut inside a character";
const JUNK = "payload: a NUL and more follow the JSON; publish the text's length, not the buffer's";
const ZERO_MAC = "mac_address: all zero; the firmware probably read it before Wi-Fi started";

/**
 * Never throws. A caller that kept only the start of an oversized payload passes the
 * original `size`.
 */
export function parsePayload(bytes: Uint8Array, policy: IdPolicy, size = bytes.length): Parsed {
  if (size > LIMITS.payloadBytes) {
    return rejected([`payload: expected at most ${LIMITS.payloadBytes} bytes, got ${size}`]);
  }
  const packing = bytes[0] === OPENING_BRACE ? undefined : packingOf(bytes);
  if (packing) return rejected([`payload: ${packing}`]);
  const whole = withoutPadding(utf8.decode(bytes));
  if (whole === "") return { kind: "empty" };
  const { text, json } = parseJson(whole, size);
  // A device may also send the replacement character itself.
  const isGarbled = text.includes("\ufffd") && !isUtf8(bytes);
  if ("reason" in json) {
    return rejected([`payload: ${json.reason}`, ...isGarbled ? [NOT_UTF8] : []]);
  }

  const absent: List[] = [];
  const announcement = tidy(json.value, absent) as Announcement;
  let reasons = validate(announcement);
  if (reasons.length === 0 && policy === "strict") reasons = wrongIds(announcement);
  if (reasons.length > 0) return rejected(reasons);
  const warnings = absent.map((list) =>
    `${list}: missing, so nothing is deleted; send [] for none, and check that the buffer is not full`
  );
  if (isGarbled) warnings.push(NOT_UTF8);
  if (text !== whole) warnings.push(JUNK);
  if (announcement.mac_address === "00:00:00:00:00:00") warnings.push(ZERO_MAC);
  return { kind: "accepted", announcement, partial: absent.length > 0, warnings };
}

/** A loop, because a pattern that is anchored at the end takes quadratic time on runs of spaces. */
function withoutPadding(text: string): string {
  let end = text.length;
  while (end > 0 && (text[end - 1] === "\0" || text[end - 1].trim() === "")) end--;
  return text.slice(0, end);
}

function rejected(reasons: string[]): Parsed {
  return { kind: "rejected", reasons: capped(reasons) };
}

/** Keeps a list of reasons short enough for a log line or a device's receive buffer. */
export function capped(lines: string[]): string[] {
  if (lines.length <= MOST_LINES) return lines;
  return [...lines.slice(0, MOST_LINES), `and ${lines.length - MOST_LINES} more`];
}
