/** Reads history: of some devices, or of the whole fleet. */
import { unique } from "../../lib/lists.ts";
import type { LossEvent } from "../../registry/parts/finding.ts";
import type { EventKey, EventQuery } from "../../registry/queries.ts";
import { EVENT_TYPES, type HistoryEntry } from "../../registry/records.ts";
import type { Param, Row } from "./dialect.ts";
import { type Reader, toId } from "./read.ts";

const COLUMNS = "seq, changed_at, type, changes";

/** From the device's id and {@link COLUMNS}. */
function toEntry([id, , time, type, changes]: Row): HistoryEntry {
  return {
    device_id: toId(id),
    time: Number(time),
    type: type as HistoryEntry["type"],
    changes: JSON.parse(String(changes)),
  };
}

export async function history(reader: Reader, ids: string[]): Promise<Map<string, HistoryEntry[]>> {
  const rows = await reader.byIds("discovery_history", "device_id", COLUMNS, ids);
  rows.sort(([, a], [, b]) => Number(b) - Number(a));
  return Map.groupBy(rows.map(toEntry), (entry) => entry.device_id);
}

export async function losses(reader: Reader, ids: string[]): Promise<Map<string, LossEvent[]>> {
  // As an expression, so that no planner prefers the index of all devices' events.
  const end = "AND LOWER(type) IN ('lost', 'recovered') ORDER BY seq DESC";
  const rows = await reader.byIds("discovery_history", "device_id", "changed_at, type", ids, end);
  const found = new Map<string, LossEvent[]>();
  for (const [id, own] of Map.groupBy(rows, ([id]) => toId(id))) {
    found.set(id, own.map(([, time, type]) => ({ time: Number(time), type }) as LossEvent));
  }
  return found;
}

/** Each type is read in the order of the index, so no query reads more than `limit` rows. */
export async function findEvents(reader: Reader, query: EventQuery): Promise<EventKey[]> {
  const { since = 0, after, limit } = query;
  // The first comparison is implied by the rest, but MySQL needs it to use the index.
  const older = "AND changed_at <= ? AND (changed_at, device_id, seq) < (?, ?, ?)";
  const cursor: Param[] = after ? [after.time, after.time, { id: after.device_id }, after.seq] : [];
  const sql = `SELECT changed_at, ${reader.dialect.readId("device_id")}, seq ` +
    `FROM ${reader.from("discovery_history")} WHERE type = ? AND changed_at >= ? ` +
    `${after ? older : ""} ORDER BY changed_at DESC, device_id DESC, seq DESC LIMIT ?`;
  const keys: EventKey[] = [];
  for (const type of query.type ? [query.type] : EVENT_TYPES) {
    const rows = await reader.connection.query(sql, [type, since, ...cursor, limit]);
    for (const [time, id, seq] of rows) {
      keys.push({ time: Number(time), device_id: toId(id), seq: Number(seq) });
    }
  }
  return keys.sort(newestFirst).slice(0, limit);
}

function newestFirst(a: EventKey, b: EventKey): number {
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
  const byKey = new Map(rows.map((row) => [`${toId(row[0])} ${row[1]}`, row]));
  return keys.map(({ device_id, seq }) => byKey.get(`${device_id} ${seq}`))
    .filter((row) => row !== undefined).map(toEntry);
}
