/** The queries behind lost devices. They only narrow the candidates; `liveness/` gives verdicts. */
import type { TimeoutRange, Watched } from "../../registry/parts/liveness.ts";
import type { Filter, UsualTimeout } from "../../registry/queries.ts";
import type { Lease, Span } from "../../registry/writes.ts";
import { matching, timeoutSql } from "./conditions.ts";
import { sql } from "./fragment.ts";
import { type Reader, toId } from "./read.ts";

export async function watched(reader: Reader, filter: Filter): Promise<Watched[]> {
  const rows = await reader.ask(
    sql`SELECT ${reader.dialect.readId("d.id")}, p.last_seen, n.lost_after, n.rhythm
      ${matching(reader, filter, ["presence", "notes"])} AND p.id IS NOT NULL`,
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
