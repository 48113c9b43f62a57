/**
 * A question about the whole fleet can be put to one range of ids after another. On SQLite they
 * all are, since it runs inside the worker, which can do nothing else meanwhile. On a server, those
 * are whose whole answer would take much memory.
 */
import { Buffer } from "node:buffer";
import type { SortPosition } from "../../registry/queries.ts";
import { sql } from "./fragment.ts";
import type { Reader, Slice } from "./read.ts";

const DEVICES_PER_SLICE = 2500;

export async function sliceAfter(reader: Reader): Promise<Slice> {
  const { after } = reader.slice;
  const [last] = await reader.ask(
    sql`SELECT ${reader.dialect.readId("d.id")} FROM devices d WHERE ${reader.inSlice("d.id")}
      ORDER BY d.id LIMIT 1 OFFSET ${`${DEVICES_PER_SLICE - 1}`}`,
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
