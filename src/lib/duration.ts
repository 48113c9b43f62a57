/** Lengths of time, as people type and read them. */
import { expected } from "./errors.ts";

const UNITS = [
  { letter: "w", spellings: /^w(eeks?)?$/, ms: 604_800_000 },
  { letter: "d", spellings: /^d(ays?)?$/, ms: 86_400_000 },
  { letter: "h", spellings: /^h((ou)?rs?)?$/, ms: 3_600_000 },
  { letter: "m", spellings: /^m(in(ute)?s?)?$/, ms: 60_000 },
  { letter: "s", spellings: /^s(ec(ond)?s?)?$/, ms: 1000 },
];
/** Centuries: as good as for ever, and still a number that every database can add to a time. */
const LONGEST = 1e13;

/** In milliseconds. Takes `90s`, `15 min`, `1h30m` and ISO 8601's `PT15M`. */
export function duration(text: string, or = ""): number {
  if (/^\d+(\.\d+)?$/.test(text) && Number(text) >= 1) {
    expected(`a unit, as in ${text}s or ${text}m: a bare number is no duration`);
  }
  let ms = 0;
  // Before its T, ISO's M is a month.
  const plain = text.toLowerCase().replace(/^p((?:[\d.]+[wd])*)(?:t|$)/, "$1");
  const rest = plain.replace(/(\d+(?:\.\d+)?) ?([a-z]+) ?/g, (part, amount, unit) => {
    const unitMs = UNITS.find(({ spellings }) => spellings.test(unit))?.ms;
    if (unitMs === undefined) return part;
    ms += Number(amount) * unitMs;
    return "";
  });
  return ms >= 1000 && rest === ""
    ? Math.round(Math.min(ms, LONGEST))
    : expected(`at least a second, such as 90s, 15m or 25h${or}`, text);
}

/** Null for `off`. */
export function timeout(text: string, words = "off"): number | null {
  return text.toLowerCase() === "off" ? null : duration(text, `; or ${words}`);
}

/** Such as `1h30m`, to the second. {@link duration} reads it back. */
export function formatDuration(ms: number): string {
  let left = Math.round(ms / 1000) * 1000;
  return UNITS.filter(({ letter }) => letter !== "w").map(({ letter, ms: unit }) => {
    const count = Math.floor(left / unit);
    left %= unit;
    return count > 0 ? `${count}${letter}` : "";
  }).join("");
}
