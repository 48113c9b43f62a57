import { printable } from "../lib/printable.ts";

/** A longer cell pushes only its own row out of line. */
const WIDEST = 40;
const graphemes = new Intl.Segmenter();
const WIDE =
  /[\p{Emoji_Presentation}\p{sc=Han}\p{sc=Hiragana}\p{sc=Hangul}\u3000-\u30ff\uff01-\uff60]|\ufe0f/u;

/** Columns that the text takes in a terminal. */
function width(text: string): number {
  if (!/\P{ASCII}/u.test(text)) return text.length;
  return [...graphemes.segment(text)]
    .reduce((sum, { segment }) => sum + (WIDE.test(segment) ? 2 : 1), 0);
}

/** Aligned lines that are safe to print. */
export function formatTable(rows: string[][]): string {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) {
    row.forEach((cell, i) => widths[i] = Math.max(widths[i] ?? 0, Math.min(width(cell), WIDEST)));
  }
  return cells.map((row) =>
    row.map((cell, i) => cell + " ".repeat(Math.max(widths[i] - width(cell), 0))).join("  ")
      .trimEnd()
  ).join("\n");
}

/** To at most so many columns. */
export function shortened(text: string, most: number): string {
  const safe = printable(text);
  if (width(safe) <= most) return safe;
  let start = "";
  for (const { segment } of graphemes.segment(safe)) {
    if (width(start + segment) >= most) break;
    start += segment;
  }
  return `${start}…`;
}

/** Such as `2026-01-31 22:00:05`, which `--since` reads back. */
export function localTime(iso: string): string {
  const time = new Date(iso);
  const shifted = new Date(time.getTime() - time.getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace("T", " ");
}
