/** Questions about the whole fleet. */
import type { Claim } from "../../registry/parts/intake.ts";
import type { DeviceQuery, Place } from "../../registry/queries.ts";
import { matching, sortKeys } from "./conditions.ts";
import { sql, value } from "./fragment.ts";
import { idChunks, type Reader, toId } from "./read.ts";

export async function find(reader: Reader, query: DeviceQuery): Promise<Place[]> {
  const { sort, descending, limit = Number.MAX_SAFE_INTEGER } = query;
  const keys = sortKeys(reader, sort);
  const order = keys.map((key) => descending ? `${key} DESC` : key).join(", ");
  const rows = await reader.ask(
    sql`SELECT ${reader.dialect.readId("d.id")}, ${sort ? keys[0] : "0"} ${matching(reader, query)}
      ORDER BY ${order} LIMIT ${value(limit)}`,
  );
  const toKey = sort === "last_seen" ? Number : String;
  return rows.map(([id, key]) => ({ id: toId(id), key: sort && toKey(key) }));
}

/** Pairs of a status code and how many devices have it. */
export async function counts(reader: Reader, query: DeviceQuery): Promise<[number, number][]> {
  const rows = await reader.ask(
    sql`SELECT d.status_id, COUNT(*) ${matching(reader, query)} GROUP BY d.status_id`,
  );
  return rows.map(([status, count]) => [Number(status), Number(count)]);
}

export async function claims(reader: Reader, ids: string[]): Promise<Claim[]> {
  const { readId, inIds } = reader.dialect;
  const notes = reader.from("discovery_notes", "n");
  const select = (derived: string, from: string): string =>
    `SELECT ${readId("d.id")}, ${readId(derived)}, p.last_seen FROM ${from} ` +
    `LEFT JOIN ${reader.from("discovery_devices", "p")} ON p.id = d.id WHERE ${derived} ${inIds}`;
  const both = `${select("n.derived_id", `${notes} JOIN devices d ON d.id = n.id`)} UNION ALL ` +
    `${select("d.id", `devices d LEFT JOIN ${notes} ON n.id = d.id`)} AND n.id IS NULL`;
  const found: Claim[] = [];
  for (const chunk of idChunks(ids)) {
    for (const [id, derived, seen] of await reader.connection.query(both, [chunk, chunk])) {
      found.push({ id: toId(id), derivedId: toId(derived), last_seen: Number(seen) });
    }
  }
  return found;
}
