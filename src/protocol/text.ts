/** Bytes to text, as firmware and editors really write them. */
import { LIMITS } from "./announcement.ts";

const utf8 = new TextDecoder("utf-8", { fatal: true });

export interface Decoded {
  text: string;
  /** Some bytes were not UTF-8, so they were read as Windows-1252. */
  guessed: boolean;
  /** Half a UTF-8 character was dropped. */
  cut?: boolean;
}

/** Never fails. Drops a byte-order mark, and trailing NULs and white space. */
export function decodeText(bytes: Uint8Array, dropCuts = false): Decoded {
  const utf16 = utf16Kind(bytes);
  if (utf16) {
    // A C string's one-byte terminator is half a code unit.
    const whole = bytes.subarray(0, bytes.length - bytes.length % 2);
    return { text: trimEnd(new TextDecoder(utf16).decode(whole)), guessed: false };
  }
  try {
    return { text: trimEnd(utf8.decode(bytes)), guessed: false };
  } catch {
    const marked = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
    return mixed(bytes.subarray(marked ? 3 : 0), dropCuts);
  }
}

/** Drops only a byte-order mark. Undefined where the encoding would have to be guessed. */
export function decodeExactly(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(utf16Kind(bytes) ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** By the byte-order mark. */
function utf16Kind(bytes: Uint8Array): string | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "utf-16be";
}

/** One stray byte, such as half a character at the end of a buffer, must not garble the rest. */
function mixed(bytes: Uint8Array, dropCuts: boolean): Decoded {
  const found = { guessed: false, cut: false };
  // Windows-1252 gives one character for each byte, so positions carry over.
  const legacy = new TextDecoder("windows-1252").decode(bytes);
  const lenient = new TextDecoder("utf-8", { ignoreBOM: true });
  let lastUtf8: number | undefined;
  const sinceUtf8 = (at: number): string | undefined =>
    lastUtf8 === undefined ? undefined : legacy.slice(lastUtf8, at);
  const text = legacy.replace(/\P{ASCII}+/gu, (run, at: number) => {
    const end = at + run.length;
    const endsText = legacy[end] === '"' || legacy[end] === "\0";
    if (run.length === 1 && !endsText) {
      found.guessed = true;
      return run;
    }
    const whole = lenient.decode(bytes.subarray(at, end), { stream: true });
    const isCut = lenient.decode() !== "";
    const startsAsUtf8 = !whole.includes("\ufffd");
    if (startsAsUtf8 && !isCut) {
      lastUtf8 = end;
      return whole;
    }
    const isLikelyCut = whole !== "" || (endsText && looksCut(run, sinceUtf8(at)));
    const drop = dropCuts && startsAsUtf8 && isLikelyCut;
    found[drop ? "cut" : "guessed"] = true;
    return drop ? whole : run;
  });
  return { text: trimEnd(text), ...found };
}

/**
 * Whether the bytes at the end of a text are half a character. A last é or ß looks the same, so a
 * single byte needs more to go on. `between` is what lies between it and the last UTF-8 before it.
 */
function looksCut(run: string, between: string | undefined): boolean {
  if (run.length > 1) return true;
  // No word ends in these, and in UTF-8 they start the commonest accented letters.
  if (/[ÂÃ]/.test(run)) return true;
  if (between === undefined) return false;
  const isInSameText = between.length < LIMITS.shortText && !between.includes('"');
  return isInSameText;
}

// A loop, because an end-anchored pattern takes quadratic time on long runs of spaces.
function trimEnd(text: string): string {
  let end = text.length;
  while (end > 0 && (text[end - 1] === "\0" || text[end - 1].trim() === "")) end--;
  return text.slice(0, end);
}
