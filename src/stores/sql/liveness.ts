/** The queries behind lost devices. They only narrow the candidates; `liveness/` gives verdicts. */
import { STATUS } from "../../protocol/announcement.ts";
import type { TimeoutRange, Watched } from "../../registry/parts/liveness.ts";
import type { Filter, UsualTimeout } from "../../registry/queries.ts";
import type { Heard } from "../../registry/records.ts";
import { ENDINGS, type Span } from "../../registry/spans.ts";
import type { Lease } from "../../registry/writes.ts";
import { matching, notedTimeout } from "./conditions.ts";
import { type Fragment, sql } from "./fragment.ts";
import { beatsIn, type Reader, toListeningTime, toText } from "./read.ts";

const NO_NOTES = Object.freeze({});

export async function watched(
  reader: Reader,
  filter: Filter,
  condition: Fragment | string = "p.id IS NOT NULL",
): Promise<Watched[]> {
  const rows = await reader.ask(
    sql`SELECT ${reader.dialect.readId("d.id")}, p.last_seen, p.heard_at, n.notes,
      d.location, d.status_id, ${beatsIn("p")}
      ${matching(reader, filter, ["presence", "notes"])} AND ${condition}`,
  );
  return rows.map(([id, lastSeen, heardAt, notes, location, status, beats]) => ({
    id: String(id),
    last_seen: Number(lastSeen),
    heard_at: toListeningTime(heardAt),
    location: toText(location),
    status_id: Number(status),
    beats: Number(beats),
    notes: notes ? JSON.parse(String(notes)) : NO_NOTES,
  }));
}

export async function timeoutRange(
  { connection }: Reader,
  usual: UsualTimeout,
): Promise<TimeoutRange | undefined> {
  const timeout = notedTimeout(usual);
  const [noted] = await connection.query(
    `SELECT MIN(${timeout}), MAX(${timeout}) FROM discovery_notes n WHERE ${timeout} > 0 ` +
      `AND (SELECT status_id FROM devices d WHERE d.id = n.id) <> ${STATUS.disabled}`,
  );
  const all = [...noted.map(Number), "ms" in usual ? usual.ms : 0].filter((ms) => ms > 0);
  return all.length > 0 ? { shortest: Math.min(...all), longest: Math.max(...all) } : undefined;
}

export async function lastHeard(reader: Reader): Promise<Heard> {
  const [[lastSeen, heardAt]] = await reader.connection.query(
    `SELECT MAX(last_seen), MAX(heard_at) FROM ${reader.from("discovery_devices")}`,
  );
  return { last_seen: Number(lastSeen), heard_at: toListeningTime(heardAt) };
}

export async function leases(reader: Reader): Promise<Lease[]> {
  const rows = await reader.connection.query(
    `SELECT ${
      reader.dialect.readId("id")
    }, reading, valid_until, defers, written_at, defers_below ` +
      `FROM ${reader.from("discovery_leases")}`,
  );
  return rows.map(([id, ...numbers]) => {
    const [listened, until] = numbers.map(toListeningTime);
    const [, , defersMs, writtenAt, defersBelowMs] = numbers.map(Number);
    return { id: String(id), listened, until, defersMs, writtenAt, defersBelowMs };
  });
}

export async function spans(reader: Reader): Promise<Span[]> {
  const rows = await reader.connection.query(
    `SELECT heard_from, heard_until, ending, after_jump FROM ${reader.from("discovery_listening")}`,
  );
  return rows.map(([from, to, ending, afterJump]) => ({
    from: Number(from),
    to: Number(to),
    ending: ENDINGS.find((one) => one === ending),
    afterJump: Number(afterJump) === 1,
  }));
}
