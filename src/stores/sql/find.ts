/** Questions about the whole fleet. */
import { chunks } from "../../lib/lists.ts";
import type { Grouping, Namesakes, Tally } from "../../registry/parts/finding.ts";
import type { Claim } from "../../registry/parts/intake.ts";
import { type DeviceQuery, isByTime, type SortPosition } from "../../registry/queries.ts";
import { expected, hasProblems, matching, overdue, sortKey, unwatched } from "./conditions.ts";
import { joined, sql, value } from "./fragment.ts";
import { idChunks, type Reader, toText } from "./read.ts";

const NO_FLAGS = { hasProblems: false, overdue: false, unwatched: false, expected: false };

export async function find(reader: Reader, query: DeviceQuery): Promise<SortPosition[]> {
  const { sort, descending, limit = Number.MAX_SAFE_INTEGER } = query;
  const key = sortKey(reader, query);
  const order = [...key ? ["2"] : [], "d.id"].map((by) => descending ? `${by} DESC` : by).join(
    ", ",
  );
  const rows = await reader.ask(
    sql`SELECT ${reader.dialect.readId("d.id")}, ${key ?? "0"} ${matching(reader, query)}
      ORDER BY ${order} LIMIT ${value(limit)}`,
  );
  const toKey = isByTime(sort) ? Number : String;
  return rows.map(([id, key]) => ({ id: String(id), key: sort && toKey(key) }));
}

export async function tallies(reader: Reader, query: DeviceQuery, by: Grouping): Promise<Tally[]> {
  const { readText, exactly } = reader.dialect;
  const { troubles: watch, expectedAt } = by;
  const flags = Object.entries({
    ...watch &&
      {
        hasProblems: hasProblems(reader),
        overdue: overdue(watch),
        unwatched: unwatched(watch.usual),
      },
    ...expectedAt !== undefined && { expected: expected(expectedAt, watch ? undefined : reader) },
  });
  const keys = [
    "d.status_id",
    ...flags.map(([, condition]) => sql`CASE WHEN ${condition} THEN 1 ELSE 0 END`),
    ...by.location ? [`${readText("d.location")} ${exactly}`] : [],
  ];
  const devices = matching(reader, query, watch && ["presence", "notes"]);
  const rows = await reader.ask(
    sql`SELECT COUNT(*), ${joined(keys, ", ")} ${devices}
      GROUP BY ${keys.map((_, i) => i + 2).join(", ")}`,
  );
  return rows.map(([count, status, ...rest]) => ({
    status_id: Number(status),
    count: Number(count),
    location: by.location ? toText(rest.at(-1)) : "",
    ...NO_FLAGS,
    ...Object.fromEntries(flags.map(([name], i) => [name, Number(rest[i]) === 1])),
  }));
}

export async function namesakes(reader: Reader, names: string[]): Promise<Namesakes[]> {
  const { readText, exactly } = reader.dialect;
  const [name, location] = ["name", "location"].map((one) => `${readText(one)} ${exactly}`);
  const found: Namesakes[] = [];
  for (const some of chunks(names)) {
    const rows = await reader.ask(
      sql`SELECT ${name}, ${location}, COUNT(*) FROM devices
        WHERE ${reader.inSlice("id")} AND ${name} IN (${
        joined(some.map(value), ", ")
      }) GROUP BY 1, 2`,
    );
    for (const [name, location, count] of rows) {
      found.push({ name: toText(name), location: toText(location), count: Number(count) });
    }
  }
  return found;
}

export async function claims(reader: Reader, ids: string[]): Promise<Claim[]> {
  const { readId, inIds } = reader.dialect;
  const notes = reader.from("discovery_notes", "n");
  const select = (derived: string, from: string): string =>
    `SELECT ${readId("d.id")}, ${
      readId(derived)
    }, p.last_seen, p.mac_address, n.notes FROM ${from} ` +
    `LEFT JOIN ${reader.from("discovery_devices", "p")} ON p.id = d.id WHERE ${derived} ${inIds}`;
  const both = `${select("n.derived_id", `${notes} JOIN devices d ON d.id = n.id`)} UNION ALL ` +
    `${select("d.id", `devices d LEFT JOIN ${notes} ON n.id = d.id`)} AND n.id IS NULL`;
  const found: Claim[] = [];
  for (const chunk of idChunks(ids)) {
    for (
      const [id, derived, seen, mac, notes] of await reader.connection.query(both, [chunk, chunk])
    ) {
      found.push({
        id: String(id),
        derivedId: String(derived),
        last_seen: Number(seen),
        mac_address: toText(mac),
        keepsOldIds: !!notes && "originalMac" in JSON.parse(String(notes)),
      });
    }
  }
  return found;
}
