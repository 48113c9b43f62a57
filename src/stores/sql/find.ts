/** Questions about the whole fleet. */
import type { LocationTally, Tally } from "../../registry/parts/finding.ts";
import type { Claim } from "../../registry/parts/intake.ts";
import type { DeviceQuery, Filter, Place, Watch } from "../../registry/queries.ts";
import { hasProblems, matching, overdue, sortKey, unwatched } from "./conditions.ts";
import { joined, sql, value } from "./fragment.ts";
import { idChunks, type Reader, toId, toText } from "./read.ts";

export async function find(reader: Reader, query: DeviceQuery): Promise<Place[]> {
  const { sort, descending, limit = Number.MAX_SAFE_INTEGER } = query;
  const key = sortKey(reader, query);
  const order = [...key ? ["2"] : [], "d.id"].map((by) => descending ? `${by} DESC` : by).join(
    ", ",
  );
  const rows = await reader.ask(
    sql`SELECT ${reader.dialect.readId("d.id")}, ${key ?? "0"} ${matching(reader, query)}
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

export async function tallies(reader: Reader, filter: Filter, watch: Watch): Promise<Tally[]> {
  const flags = [hasProblems(reader), overdue(watch), unwatched(watch.usual)]
    .map((condition) => sql`CASE WHEN ${condition} THEN 1 ELSE 0 END`);
  const rows = await reader.ask(
    sql`SELECT d.status_id, ${joined(flags, ", ")}, COUNT(*)
      ${matching(reader, filter, ["presence", "notes"])} GROUP BY 1, 2, 3, 4`,
  );
  return rows.map((row) => {
    const [status_id, problems, overdue, unwatched, count] = row.map(Number);
    return {
      status_id,
      hasProblems: !!problems,
      overdue: !!overdue,
      unwatched: !!unwatched,
      count,
    };
  });
}

export async function locationTallies(reader: Reader): Promise<LocationTally[]> {
  const { readText, exactly } = reader.dialect;
  const rows = await reader.ask(
    sql`SELECT ${readText("d.location")} ${exactly}, d.status_id, COUNT(*) ${matching(reader, {})}
      GROUP BY 1, 2`,
  );
  return rows.map(([location, status, count]) => (
    { location: toText(location), status_id: Number(status), count: Number(count) }
  ));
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
