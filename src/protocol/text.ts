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
  const text = legacy.replace(/\P{ASCII}+/gu, (run, at: number) => {
    const end = at + run.length;
    const endsText = legacy[end] === '"' || legacy[end] === "\0";
    if (run.length === 1 && !endsText) {
      found.guessed = true;
      return run;
    }
    const whole = lenient.decode(bytes.subarray(at, end), { stream: true });
    const isCut = lenient.decode() !== "";
    if (!whole.includes("\ufffd") && !isCut) {
      lastUtf8 = end;
      return whole;
    }
    // A last é or ß looks like a cut too, so a single byte needs more to go on.
    const followsUtf8 = lastUtf8 !== undefined && at - lastUtf8 < LIMITS.shortText &&
      !legacy.slice(lastUtf8, at).includes('"');
    const likely = whole !== "" || endsText && (run.length > 1 || /[ÂÃ]/.test(run) || followsUtf8);
    const drop = dropCuts && likely && !whole.includes("\ufffd");
    found[drop ? "cut" : "guessed"] = true;
    return drop ? whole : run;
  });
  return { text: trimEnd(text), ...found };
}

// A loop, because an end-anchored pattern takes quadratic time on long runs of spaces.
function trimEnd(text: string): string {
  let end = text.length;
  while (end > 0 && (text[end - 1] === "\0" || text[end - 1].trim() === "")) end--;
  return text.slice(0, end);
}
