/**
 * SQLite runs inside the worker, so while it reads a whole table no message is stored. Questions
 * about the whole fleet are therefore put to one range of ids after another, with pauses between.
 */
import { Buffer } from "node:buffer";
import type { SortPosition } from "../../registry/queries.ts";
import type { Connection } from "./dialect.ts";

const DEVICES_PER_SLICE = 2500;

/** A range of ids. An end that is unset is open. */
export interface Slice {
  after?: string;
  upTo?: string;
}

export async function sliceAfter(
  connection: Connection,
  after: string | undefined,
): Promise<Slice> {
  const [last] = await connection.query(
    `SELECT id FROM devices WHERE id > ? ORDER BY id LIMIT 1 OFFSET ${DEVICES_PER_SLICE - 1}`,
    [after ?? ""],
  );
  return { after, upTo: last && String(last[0]) };
}

/** From here up, the order of JavaScript's strings is not that of UTF-8. */
const HIGH_CHARACTER = /[\ud800-\uffff]/;

/** The order in which SQLite sorts them, for joining the slices' answers. */
export function byPosition(a: SortPosition, b: SortPosition): number {
  const first = a.key ?? 0;
  const second = b.key ?? 0;
  if (first === second) return a.id < b.id ? -1 : 1;
  if (typeof first === "string" && HIGH_CHARACTER.test(first)) {
    return Buffer.compare(Buffer.from(first), Buffer.from(String(second)));
  }
  return first < second ? -1 : 1;
}
