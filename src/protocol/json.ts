/** Text to a JSON value, with failures explained for a firmware author. */
import { LIMITS } from "./announcement.ts";

/** A string, or what `printf`, Arduino and Python print for a float that is no number. */
const STRING_OR_NOT_A_NUMBER =
  /"(?:[^"\\]|\\[^])*"?|[-+]?(?:\b(?:[qs]?nan|inf(?:inity)?|ovf)\b(?:\(\w{0,20}\))?|\b1\.#\w+)/gi;
const TWICE =
  "it looks encoded twice; publish the serialised text, not a JSON string that holds it";

const NO_QUOTES =
  "its names and texts have no quotes. The usual cause is a shell that has removed " +
  "them; publish from a file, as with mosquitto_pub -f";

/** By the text from the place of the error on. */
const MISTAKES: [RegExp, string][] = [
  [/^'/, "it has single quotes. The usual cause is Python's str(), in place of json.dumps()"],
  [/^\\"/, TWICE],
  [/^\p{Cc}/u, "a text holds a raw control character; escape it, or let a JSON library write it"],
  [
    /^[TFN]$/,
    "a word has no quotes. The usual causes are Python's True, False or None, for which use json.dumps(), and a text whose quotes were left out",
  ],
  [/^[}\]]/, "probably a comma or a bracket too many"],
];

type Json = { value: unknown } | { reason: string };

/**
 * Where a NUL follows a whole value, the `text` that is read ends there. `size` is the payload's
 * length in bytes, which is what a firmware buffer limits.
 */
export function parseJson(whole: string, size: number): { text: string; json: Json } {
  const end = endOfValue(whole);
  if (end < 0) {
    const reason = `expected JSON nested at most ${LIMITS.nesting} deep, got deeper`;
    return { text: whole, json: { reason } };
  }
  const text = /^\s*\0/.test(whole.slice(end)) ? whole.slice(0, end) : whole;
  return { text, json: read(text, text.slice(end).trimStart(), size) };
}

/** `rest` is what follows the first value. */
function read(text: string, rest: string, size: number): Json {
  let parsed = attempt(text);
  if ("reason" in parsed) {
    // A raw NUL is not JSON, but a fixed-size char array copied into a string leaves them.
    text = text.replace(
      STRING_OR_NOT_A_NUMBER,
      (s) => s[0] === '"' ? s.replaceAll("\0", "") : "null",
    );
    parsed = attempt(text);
  }
  if ("reason" in parsed) return { reason: explain(parsed.reason, text, rest, size) };
  const isTwice = typeof parsed.value === "string" && /^\s*\{/.test(parsed.value);
  return isTwice ? { reason: `expected a JSON object: ${TWICE}${around(text, 0)}` } : parsed;
}

function attempt(text: string): Json {
  try {
    return { value: JSON.parse(text) };
  } catch (error) {
    return { reason: (error as SyntaxError).message.toWellFormed() };
  }
}

function explain(message: string, text: string, rest: string, size: number): string {
  if (text.slice(0, 4).includes("\0")) {
    return "expected JSON in UTF-8, got what looks like UTF-16 or UTF-32; send or save it as UTF-8";
  }
  const at = Number(/at position (\d+)/.exec(message)?.[1] ?? -1);
  if (message.startsWith("Unexpected end") || at >= text.length) {
    return `the JSON looks truncated: it stops after ${size} bytes. ` +
      "The usual causes are a firmware buffer that is too small, and a length counted in " +
      "characters and not in bytes, as by MicroPython's umqtt when it is given a str";
  }
  if (/^'?\s*\{\s*\w+\s*:/.test(text) && !text.includes('"')) {
    return `expected valid JSON: ${NO_QUOTES}${around(text, 0)}`;
  }
  // Where V8 gives no position, it names the token and quotes the text itself.
  const found = at < 0 ? /^Unexpected token '(.)/s.exec(message)?.[1] ?? "" : text.slice(at);
  const mistake = /^,?\s*\{/.test(rest) && message.includes("after JSON")
    ? "a second document follows the first; clear the buffer, and publish each on its own"
    : MISTAKES.find(([pattern]) => pattern.test(found))?.[1];
  if (at >= 0) return `expected valid JSON: ${mistake ?? message}${around(text, at)}`;
  return `expected valid JSON: ${mistake ? `${mistake} (${message})` : message}`;
}

function around(text: string, at: number): string {
  const part = text.slice(Math.max(at - 24, 0), at + 24).toWellFormed();
  return `, near \`${part.replace(/\p{Cc}/gu, (char) => JSON.stringify(char).slice(1, -1))}\``;
}

/** Where the first object or list ends, or else the text; -1 if it nests too deep. */
function endOfValue(text: string): number {
  let depth = 0;
  for (let i = 0; i < text.length; i++) {
    const char = text[i];
    if (char === '"') i = closingQuote(text, i);
    else if ((char === "}" || char === "]") && --depth === 0) return i + 1;
    else if ((char === "{" || char === "[") && ++depth > LIMITS.nesting) return -1;
  }
  return text.length;
}

/** Of the string that opens at `start`, or else the end of the text. */
function closingQuote(text: string, start: number): number {
  for (let at = text.indexOf('"', start + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (text[at - 1 - backslashes] === "\\") backslashes++;
    if (backslashes % 2 === 0) return at;
  }
  return text.length;
}
