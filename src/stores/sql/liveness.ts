/** The queries behind lost devices. They only narrow the candidates; `liveness/` gives verdicts. */
import type { WallTime } from "../../lib/clock.ts";
import { STATUS } from "../../protocol/announcement.ts";
import type { TimeoutRange, UsualTimeout, Watched } from "../../registry/store.ts";
import type { Lease, Span } from "../../registry/writes.ts";
import { type Fragment, sql, value } from "./fragment.ts";
import { type Reader, toId } from "./read.ts";

/** A device's timeout, from its notes `n`. Zero or less is never. */
export function timeoutSql(usual: UsualTimeout): string {
  const fallback = "ms" in usual ? usual.ms : `n.rhythm * ${usual.intervals}`;
  return `COALESCE(NULLIF(n.lost_after, 0), ${fallback}, 0)`;
}

/** The condition that the device with this presence and the notes `n` is past its timeout. */
export function pastTimeout(presence: string, usual: UsualTimeout, time: WallTime): Fragment {
  const timeout = timeoutSql(usual);
  return sql`${timeout} > 0 AND ${presence}.last_seen + ${timeout} <= ${value(time)}`;
}

export async function watched(
  reader: Reader,
  which: "overdue" | "ahead",
  time: WallTime,
  usual: UsualTimeout,
): Promise<Watched[]> {
  const condition = which === "ahead"
    ? sql`${timeoutSql(usual)} > 0 AND p.last_seen > ${value(time)}`
    : pastTimeout("p", usual, time);
  const rows = await reader.ask(
    sql`SELECT ${reader.dialect.readId("p.id")}, p.last_seen, n.lost_after, n.rhythm
      FROM discovery_devices p JOIN devices d ON d.id = p.id
      LEFT JOIN discovery_notes n ON n.id = p.id
      WHERE ${reader.inSlice("p.id")} AND d.status_id = ${`${STATUS.ok}`} AND ${condition}`,
  );
  return rows.map(([id, lastSeen, lostAfter, rhythm]) => ({
    id: toId(id),
    last_seen: Number(lastSeen),
    notes: { lostAfter: Number(lostAfter) || undefined, rhythm: Number(rhythm) || undefined },
  }));
}

export async function timeoutRange(
  { connection }: Reader,
  usual: UsualTimeout,
): Promise<TimeoutRange | undefined> {
  const timeout = timeoutSql(usual);
  const [noted] = await connection.query(
    `SELECT MIN(${timeout}), MAX(${timeout}) FROM discovery_notes n WHERE ${timeout} > 0`,
  );
  const all = [...noted.map(Number), "ms" in usual ? usual.ms : 0].filter((ms) => ms > 0);
  return all.length > 0 ? { shortest: Math.min(...all), longest: Math.max(...all) } : undefined;
}

export async function spans(reader: Reader): Promise<Span[]> {
  const rows = await reader.connection.query(
    `SELECT heard_from, heard_until FROM ${reader.from("discovery_listening")}`,
  );
  return rows.map(([from, until]) => ({ from: Number(from), until: Number(until) }));
}

export async function leases(reader: Reader): Promise<Lease[]> {
  const rows = await reader.connection.query(
    `SELECT ${reader.dialect.readId("id")}, held_from, held_until ` +
      `FROM ${reader.from("discovery_holds")}`,
  );
  return rows.map(([id, from, until]) => (
    { id: toId(id), from: Number(from), until: Number(until) }
  ));
}
