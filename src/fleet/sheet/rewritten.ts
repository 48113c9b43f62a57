/** What a spreadsheet makes of a text that looks like a value, though nobody touches the cell. Pure. */

/** In any locale. */
const NUMBER = /^[+-]?[\d.,' \u00a0\u202f]+(e[+-]?\d+)?$/i;
const DATE_TIME_OR_SHARE = /^\d\d+([/.:-]\d\d+){2}( [AP]M)?$|^[\d.,]+\s?%$/;
/** In the form with an exponent, as few as three digits are kept. */
const ROUNDING = 0.005;

export function isNumber(text: string): boolean {
  return NUMBER.test(text);
}

/** Such as `7` for `007`, `TRUE` for `true`, and `12:30:00 PM` for `12:30`. */
export function isRewritten(old: string, now: string): boolean {
  if (/^(true|false)$/i.test(old)) return now === old.toUpperCase();
  if (/^\d+([/.:-]\d+)+$|^[\d.,]+\s?%$/.test(old) && DATE_TIME_OR_SHARE.test(now)) {
    const digits = (text: string): string => text.replace(/[^1-9]/g, "");
    return now.endsWith("M") || digits(now).startsWith(digits(old));
  }
  // A spreadsheet adds no leading zero, so a person has.
  if (/^0\d/.test(now)) return false;
  const share = /e/i.test(now) ? ROUNDING : 0;
  return readingsOf(old).some((a) =>
    readingsOf(now).some((b) => Math.abs(a - b) <= Math.abs(a) * share)
  );
}

/** With a decimal point, and with a decimal comma. */
function readingsOf(text: string): number[] {
  if (!isNumber(text)) return [];
  return [text.replaceAll(",", ""), text.replaceAll(".", "").replace(",", ".")].map(Number);
}
