/** Reads history: of some devices, or of the whole fleet. */
import { unique } from "../../lib/lists.ts";
import type { EventKey, EventQuery } from "../../registry/queries.ts";
import { EVENT_TYPES, type HistoryEntry } from "../../registry/records.ts";
import { matching } from "./conditions.ts";
import type { Row } from "./dialect.ts";
import { joined, sql, value } from "./fragment.ts";
import type { Reader } from "./read.ts";

const COLUMNS = "seq, changed_at, type, changes";

/** From the device's id and {@link COLUMNS}. */
function toEntry([id, , time, type, changes]: Row): HistoryEntry {
  return {
    device_id: String(id),
    time: Number(time),
    type: type as HistoryEntry["type"],
    changes: JSON.parse(String(changes)),
  };
}

export async function history(
  reader: Reader,
  ids: string[],
  only?: "of status",
): Promise<Map<string, HistoryEntry[]>> {
  const rows = await reader.byIds(
    "discovery_history",
    "device_id",
    COLUMNS,
    ids,
    only && "AND is_of_status = 1",
  );
  rows.sort(([, a], [, b]) => Number(b) - Number(a));
  return Map.groupBy(rows.map(toEntry), (entry) => entry.device_id);
}

/** Up to `limit` of each type, which is read in the order of the index. */
export async function findEvents(reader: Reader, query: EventQuery): Promise<EventKey[]> {
  const { since = 0, before, of, after, limit } = query;
  const conditions = [sql`changed_at >= ${value(since)}`];
  if (before !== undefined) conditions.push(sql`changed_at < ${value(before)}`);
  if (of) conditions.push(sql`device_id IN (SELECT d.id ${matching(reader, of)})`);
  if (after) {
    const place = [after.time, { id: after.device_id }, after.seq].map(value);
    // The first comparison is implied by the second, but MySQL needs it to use the index.
    conditions.push(sql`changed_at <= ${place[0]}`);
    conditions.push(sql`(changed_at, device_id, seq) < (${joined(place, ", ")})`);
  }
  // For some devices, their own rows are fewer than the index has of all.
  const types = query.type ? [query.type] : of ? [undefined] : EVENT_TYPES;
  const keys: EventKey[] = [];
  for (const type of types) {
    const isOfType = type ? sql`${of ? "LOWER(type)" : "type"} = ${value(type)}` : "1 = 1";
    const rows = await reader.ask(
      sql`SELECT changed_at, ${reader.dialect.readId("device_id")}, seq
        FROM ${reader.from("discovery_history")} WHERE ${isOfType} AND ${
        joined(conditions, " AND ")
      }
        ORDER BY changed_at DESC, device_id DESC, seq DESC LIMIT ${value(limit)}`,
    );
    for (const [time, id, seq] of rows) {
      keys.push({ time: Number(time), device_id: String(id), seq: Number(seq) });
    }
  }
  return keys;
}

export function newestFirst(a: EventKey, b: EventKey): number {
  if (a.time !== b.time) return b.time - a.time;
  if (a.device_id !== b.device_id) return a.device_id < b.device_id ? 1 : -1;
  return b.seq - a.seq;
}

export async function events(reader: Reader, keys: EventKey[]): Promise<HistoryEntry[]> {
  if (keys.length === 0) return [];
  const ids = unique(keys.map(({ device_id }) => device_id));
  const times = keys.map(({ time }) => time);
  const { readId, inIds } = reader.dialect;
  const rows = await reader.connection.query(
    `SELECT ${readId("device_id")}, ${COLUMNS} FROM ${reader.from("discovery_history")} ` +
      `WHERE device_id ${inIds} AND changed_at BETWEEN ? AND ?`,
    [ids, Math.min(...times), Math.max(...times)],
  );
  const byKey = new Map(rows.map((row) => [`${row[0]} ${row[1]}`, row]));
  return keys.map(({ device_id, seq }) => byKey.get(`${device_id} ${seq}`))
    .filter((row) => row !== undefined).map(toEntry);
}
