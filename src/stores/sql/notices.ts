/** The queries behind notifications. */
import { STATUS } from "../../protocol/announcement.ts";
import type { NotifierState, Summary, Told } from "../../registry/notices.ts";
import { sql } from "./fragment.ts";
import { idChunks, type Reader, toId, toText } from "./read.ts";

/** The id of the one row in `discovery_notifier`. */
export const NOTIFIER = 1;

export async function summaries(reader: Reader, ids: string[]): Promise<Map<string, Summary>> {
  const { readId, inIds } = reader.dialect;
  const select =
    `SELECT ${readId("d.id")}, name, location, status_id, p.mac_address, p.last_seen ` +
    `FROM devices d LEFT JOIN ${reader.from("discovery_devices", "p")} ON p.id = d.id ` +
    `WHERE d.id ${inIds}`;
  const found = new Map<string, Summary>();
  for (const chunk of idChunks(ids)) {
    const rows = await reader.connection.query(select, [chunk]);
    for (const [id, name, location, status, mac, seen] of rows) {
      found.set(toId(id), {
        id: toId(id),
        name: toText(name),
        location: toText(location),
        status_id: Number(status),
        mac_address: mac === null ? null : String(mac),
        last_seen: seen === null ? null : Number(seen),
      });
    }
  }
  return found;
}

export async function outdated(reader: Reader): Promise<Told[]> {
  const isNotLost = `COALESCE(d.status_id, 0) <> ${STATUS.lost}`;
  const rows = await reader.ask(
    sql`SELECT t.certain, t.device FROM discovery_notified t LEFT JOIN devices d ON d.id = t.id
      WHERE ${reader.inSlice("t.id")} AND (t.certain = 0 OR ${isNotLost})`,
  );
  return rows.map(([certain, device]) => (
    { certain: Number(certain) === 1, device: JSON.parse(String(device)) }
  ));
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
