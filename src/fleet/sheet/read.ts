/** From the bytes of a spreadsheet's CSV to its rows. */
import { parse } from "csv-parse/sync";
import { messageOf } from "../../lib/errors.ts";
import { unique } from "../../lib/lists.ts";

export const SHEET_LIMITS = { bytes: 64 * 2 ** 20, rows: 100_000 };
export const SET_COLUMNS = ["name", "description", "location", "lost_after", "off"] as const;
export type SetColumn = typeof SET_COLUMNS[number];

const KEY_COLUMNS = ["id", "mac_address"] as const;
const COLUMNS = [...KEY_COLUMNS, ...SET_COLUMNS];
const DELIMITERS = [",", ";", "\t"];
const HEADER_WITHIN_ROWS = 100;
const OPTIONS = {
  record_delimiter: ["\r\n", "\n", "\r"],
  relax_column_count: true,
  // As in 12" pipe, which only a person writes without quotes around it.
  relax_quotes: true,
  ltrim: true,
};

/** Each line says where, and what is wrong there. */
export class SheetError extends Error {
  constructor(readonly problems: string[]) {
    super(problems.join("\n"));
  }
}

export interface SheetRow {
  /** As a spreadsheet counts them. */
  number: number;
  /** Those that are not blank. */
  cells: Partial<Record<typeof COLUMNS[number], string>>;
  /** It has text where the header has no name. */
  isTooLong: boolean;
}

export interface Sheet {
  rows: SheetRow[];
  ignoredColumns: string[];
}

function refuse(problem: string): never {
  throw new SheetError([problem]);
}

export function requireSize(bytes: number): void {
  if (bytes > SHEET_LIMITS.bytes) refuse("it is larger than 64 MiB; split it");
}

/** Throws a {@link SheetError}. */
export function readSheet(bytes: Uint8Array): Sheet {
  requireSize(bytes.length);
  const text = decoded(bytes);
  const { delimiter, index, header } = findHeader(text);
  const names = header.map(columnName);
  const twice = COLUMNS.find((name) => names.indexOf(name) !== names.lastIndexOf(name));
  if (twice) refuse(`row ${index + 1}: there are two columns for ${twice}; remove one`);
  const width = names.findLastIndex(Boolean) + 1;

  const rows: SheetRow[] = [];
  eachRecord(text, delimiter, (record, i) => {
    if (i <= index || record.every((cell) => cell.trim() === "")) return;
    const cells = COLUMNS.map((name) => [name, record[names.indexOf(name)]])
      .filter(([, cell]) => cell?.trim());
    const isTooLong = record.slice(width).some((cell) => cell.trim());
    rows.push({ number: i + 1, cells: Object.fromEntries(cells), isTooLong });
    if (rows.length > SHEET_LIMITS.rows) refuse("it has more than 100,000 rows; split it");
  });
  const isKnown = (name: string): boolean => COLUMNS.some((one) => one === columnName(name));
  return { rows, ignoredColumns: unique(header.filter((name) => name.trim() && !isKnown(name))) };
}

function decoded(bytes: Uint8Array): string {
  const cure = 'it is not text in UTF-8. Save it as "CSV UTF-8" in Excel, or in LibreOffice as ' +
    '"Text CSV" with the character set "Unicode (UTF-8)"';
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
    if (!text.includes("\0")) return text;
  } catch {
    // The cure is the same.
  }
  return refuse(cure);
}

function columnName(cell: string): string {
  const name = cell.trim().toLowerCase().replace(/[\s-]+/g, "_");
  return name === "mac" ? "mac_address" : name;
}

/** The first row that has a column to find a device by, and one to set. It shows the delimiter. */
function findHeader(text: string): { delimiter: string; index: number; header: string[] } {
  const has = (record: string[], names: readonly string[]): boolean =>
    record.some((cell) => names.includes(columnName(cell)));
  const found = DELIMITERS.flatMap((delimiter) => {
    const records: string[][] = [];
    try {
      eachRecord(text, delimiter, (record) => records.push(record), HEADER_WITHIN_ROWS);
    } catch {
      // With a wrong delimiter, quotes are out of place. With the right one, this is met again.
    }
    const index = records.findIndex((one) => has(one, KEY_COLUMNS) && has(one, SET_COLUMNS));
    return index < 0 ? [] : [{ delimiter, index, header: records[index] }];
  });
  return found.sort((a, b) => a.index - b.index).at(0) ?? refuse(
    `it has no header with a column id or mac_address, and one of ${SET_COLUMNS.join(", ")}, ` +
      "separated by commas, semicolons or tabs",
  );
}

function eachRecord(
  text: string,
  delimiter: string,
  take: (record: string[], index: number) => void,
  to = -1,
): void {
  let index = 0;
  try {
    parse(text, { ...OPTIONS, delimiter, to, on_record: (record) => void take(record, index++) });
  } catch (error) {
    if (error instanceof SheetError) throw error;
    const isOpen = (error as { code?: string }).code === "CSV_QUOTE_NOT_CLOSED";
    refuse(`row ${index + 1}: ${isOpen ? "a quote is opened and never closed" : messageOf(error)}`);
  }
}
