import { printable } from "../lib/printable.ts";

/** A longer cell pushes only its own row out of line. */
const WIDEST = 40;
/** With less room than this, a wrapped text begins on a line of its own. */
const NARROWEST = 24;
const graphemes = new Intl.Segmenter();
const WIDE =
  /[\p{Emoji_Presentation}\p{sc=Han}\p{sc=Hiragana}\p{sc=Hangul}\u3000-\u30ff\uff01-\uff60]|\ufe0f/u;

/** Columns that the text takes in a terminal. */
function width(text: string): number {
  if (!/\P{ASCII}/u.test(text)) return text.length;
  return [...graphemes.segment(text)]
    .reduce((sum, { segment }) => sum + (WIDE.test(segment) ? 2 : 1), 0);
}

/** Unlimited where a program may be reading, so that a row stays one line. */
export function terminalWidth(): number {
  return Deno.stdout.isTerminal() && Deno.consoleSize().columns || Infinity;
}

/** Breaks the text between words, so that it fits after `start`. Later lines stand under the first. */
export function wrapped(start: string, text: string, columns = terminalWidth()): string {
  if (width(start + text) <= columns) return (start + text).trimEnd();
  const hasRoom = columns - width(start) >= NARROWEST;
  const indent = " ".repeat(hasRoom ? width(start) : 2);
  const lines: string[] = [];
  for (const word of text.split(" ")) {
    const longer = `${lines.at(-1)} ${word}`;
    if (lines.length > 0 && indent.length + width(longer) <= columns) {
      lines[lines.length - 1] = longer;
    } else lines.push(word);
  }
  const lead = hasRoom ? start : `${start.trimEnd()}\n${indent}`;
  return (lead + lines.join(`\n${indent}`)).trimEnd();
}

/** Aligned lines that are safe to print. The last column is wrapped. */
export function formatTable(rows: string[][], columns = terminalWidth()): string {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) {
    row.forEach((cell, i) => widths[i] = Math.max(widths[i] ?? 0, Math.min(width(cell), WIDEST)));
  }
  const padded = (cell: string, i: number): string =>
    cell + " ".repeat(2 + Math.max(widths[i] - width(cell), 0));
  return cells.map((row) =>
    wrapped(row.slice(0, -1).map(padded).join(""), row.at(-1) ?? "", columns)
  )
    .join("\n");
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
