/** The queries behind notifications. */
import { type ToTell } from "../../registry/parts/notices.ts";
import { type WallTime } from "../../lib/clock.ts";
import { STATUS } from "../../protocol/announcement.ts";
import type { NotifierState, Told } from "../../registry/notices.ts";
import type { Summarised } from "../../registry/parts/finding.ts";
import type { Notes } from "../../registry/records.ts";
import type { Row } from "./dialect.ts";
import { matching } from "./conditions.ts";
import { type Fragment, sql } from "./fragment.ts";
import { beatsIn, idChunks, type Reader, toListeningTime, toText } from "./read.ts";

/** The id of the one row in `discovery_notifier`. */
export const NOTIFIER = 1;

export async function summaries(
  reader: Reader,
  ids: string[],
): Promise<Map<string, Summarised>> {
  const { readId, inIds } = reader.dialect;
  const select = `SELECT ${readId("d.id")}, name, location, status_id, p.mac_address, ` +
    `p.last_seen, p.heard_at, n.notes, ${beatsIn("p")} ` +
    `FROM devices d LEFT JOIN ${reader.from("discovery_devices", "p")} ON p.id = d.id ` +
    `LEFT JOIN ${reader.from("discovery_notes", "n")} ON n.id = d.id ` +
    `WHERE d.id ${inIds}`;
  const found = new Map<string, Summarised>();
  for (const chunk of idChunks(ids)) {
    const rows = await reader.connection.query(select, [chunk]);
    for (const [id, name, location, status, mac, seen, heardAt, text, beats] of rows) {
      const notes: Notes | undefined = text ? JSON.parse(String(text)) : undefined;
      found.set(String(id), {
        id: String(id),
        name: toText(name),
        location: toText(location),
        status_id: Number(status),
        mac_address: mac ? String(mac) : null,
        last_seen: mac ? Number(seen) : null,
        heard_at: toListeningTime(heardAt),
        beats: Number(beats),
        notes,
        ...notes?.wasQueued && { wasQueued: true },
      });
    }
  }
  return found;
}

const IS_OUTDATED = `(t.certain = 0 OR COALESCE(d.status_id, 0) <> ${STATUS.lost})`;

function selectTold(reader: Reader, condition: string): Fragment {
  return sql`SELECT t.certain, t.device, ${reader.dialect.readId("t.id")}, d.status_id
    FROM ${reader.from("discovery_notified", "t")} LEFT JOIN devices d ON d.id = t.id
    WHERE ${reader.inSlice("t.id")} AND ${condition}`;
}

export async function told(reader: Reader, which: "all" | "outdated"): Promise<Told[]> {
  const rows = await reader.ask(selectTold(reader, which === "all" ? "1 = 1" : IS_OUTDATED));
  return rows.map(toTold);
}

export async function toTell(reader: Reader, now: WallTime): Promise<ToTell[]> {
  const lost = matching(reader, { status: STATUS.lost, notExpectedAt: now });
  const rows = await reader.ask(
    sql`${selectTold(reader, IS_OUTDATED)} UNION ALL
      SELECT NULL, NULL, ${reader.dialect.readId("d.id")}, d.status_id ${lost}
      AND NOT EXISTS (SELECT 1 FROM discovery_notified t WHERE t.id = d.id)`,
  );
  return rows.map((row) => ({
    id: String(row[2]),
    isLost: Number(row[3]) === STATUS.lost,
    before: row[1] === null ? undefined : toTold(row),
  }));
}

export async function toldOf(reader: Reader, ids: string[]): Promise<Map<string, Told>> {
  const rows = await reader.byIds("discovery_notified", "id", "certain, device", ids);
  return new Map(rows.map(([id, ...rest]) => [String(id), toTold(rest)]));
}

function toTold([certain, device]: Row): Told {
  const { named, ...summary } = JSON.parse(String(device));
  return { certain: Number(certain) === 1, device: summary, ...named && { named } };
}

export async function notifierState(
  reader: Reader,
  lock: boolean,
): Promise<NotifierState | undefined> {
  const [row] = await reader.connection.query(
    `SELECT state FROM ${reader.from("discovery_notifier")} WHERE id = ${NOTIFIER} ` +
      (lock ? reader.dialect.forUpdate : ""),
  );
  return row && JSON.parse(String(row[0]));
}
