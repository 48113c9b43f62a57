/** Registry writes to statements. */
import { toMs } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { unique } from "../../lib/lists.ts";
import { type Details, LISTS } from "../../protocol/announcement.ts";
import { Locked, Refusal } from "../../registry/errors.ts";
import { muteOf } from "../../registry/notes.ts";
import type { NotifierState, Told } from "../../registry/notices.ts";
import {
  HISTORY_LENGTH,
  type HistoryEntry,
  isOfStatus,
  isOwnLoss,
  type Notes,
} from "../../registry/records.ts";
import type { Span } from "../../registry/spans.ts";
import { type Lease, sameDetails, type Writes } from "../../registry/writes.ts";
import type { Column, Dialect, Values } from "./dialect.ts";
import { NOTIFIER, notifierState } from "./notices.ts";
import { idChunks, type Reader } from "./read.ts";
import { type Table, TABLES } from "./tables.ts";

/** Turns an error that the values caused into a {@link Refusal}. */
export async function refusable(
  dialect: Dialect,
  subject: string,
  write: Promise<unknown>,
): Promise<void> {
  try {
    await write;
  } catch (error) {
    if (dialect.classify(error) !== "refusal") throw error;
    const table = dialect.forbiddingTable(error);
    if (table) {
      const message = `rows in the table ${table} refer to it, and their foreign key forbids ` +
        "deleting it; delete those rows first";
      throw new Refusal(message, { cause: error });
    }
    throw new Refusal(`${subject}: ${messageOf(error)}`, { cause: error });
  }
}

function notesRow([id, notes]: [string, Notes | undefined]): object[] {
  if (!notes) return [];
  const problems = Object.keys(notes.problems ?? {}).length;
  const { derivedId: derived_id = id, lostAfter: lost_after = 0, rhythm = 0 } = notes;
  const { from: muted_from = 0, to: muted_until = 0 } = muteOf(notes) ?? {};
  // An excuse with no known end is due for a review at any time.
  const excused_until = notes.excuse ? notes.excuse.until ?? 1 : 0;
  const expecting = { muted_from, muted_until, excused_until };
  return [{
    id,
    derived_id,
    problems,
    lost_after,
    rhythm,
    ...expecting,
    notes: JSON.stringify(notes),
  }];
}

function historyRow(entry: HistoryEntry, seq: number): object {
  const { device_id, time: changed_at, type, changes } = entry;
  const is_of_status = Number(isOfStatus(entry));
  const is_own_loss = Number(isOwnLoss(entry));
  const text = JSON.stringify(changes);
  return { device_id, seq, changed_at, type, changes: text, is_of_status, is_own_loss };
}

function leaseRow(lease: Lease): object {
  const { id, listened: reading, until: valid_until, writtenAt: written_at } = lease;
  const { defersMs: defers, defersBelowMs: defers_below } = lease;
  return { id, reading, valid_until, defers, written_at, defers_below };
}

function spanRow({ from, to, ending, afterJump }: Span): Record<string, number | string> {
  return { heard_from: from, heard_until: to, ending: ending ?? "", after_jump: afterJump ? 1 : 0 };
}

function toldRow({ device, certain, named }: Told): object {
  const summary = JSON.stringify({ ...device, notes: undefined, beats: undefined, named });
  return { id: device.id, certain: Number(certain), device: summary };
}

function byKey(a: Values, b: Values): number {
  if (a[0] === b[0]) return 0;
  return a[0] < b[0] ? -1 : 1;
}

/** For one transaction. What an older format has no table or column for is left out. */
export class Writer {
  /** Rows of `devices` that were read without a lock, as they were then. */
  readonly unlocked = new Map<string, Details>();
  #hasNotifierState = false;

  constructor(readonly reader: Reader) {}

  async lockNotifierState(): Promise<NotifierState | undefined> {
    const state = await notifierState(this.reader, true);
    this.#hasNotifierState = state !== undefined;
    return state;
  }

  /** The order suits foreign keys from components to devices. */
  async write(writes: Writes): Promise<void> {
    const { devices, presence, statuses, seen, history, leases, spans, counted } = writes;
    await this.#lock([...devices.update, ...statuses].map(({ id }) => id).concat(devices.delete));
    for (const list of LISTS) {
      // Only a SELECT can tell MySQL 8 not to wait for a row.
      const existing = writes[list].update.map(({ id }) => id).concat(writes[list].delete);
      await this.reader.byIds(list, "id", "1", existing, this.reader.dialect.forUpdate);
      await this.#delete(list, writes[list].delete);
    }
    await this.#delete("discovery_history", history.delete);
    await this.#delete("discovery_notes", [...writes.notes.keys()]);
    await this.#delete("discovery_devices", presence.delete);
    await this.#delete("discovery_leases", leases.delete);
    await this.#delete("devices", devices.delete);

    await this.#put("update", "devices", devices.update);
    await this.#put("update", "devices", statuses, ["id", "status_id"]);
    await this.#put("insert", "devices", devices.insert);
    for (const list of LISTS) {
      await this.#put("update", list, writes[list].update, ["id", "name", "type", "data_type_id"]);
      await this.#put("insert", list, writes[list].insert);
    }
    await this.#put("update", "discovery_devices", presence.update);
    await this.#put("insert", "discovery_devices", presence.insert);
    await this.#put("insert", "discovery_notes", [...writes.notes].flatMap(notesRow));
    await this.#put("insert", "discovery_leases", leases.insert.map(leaseRow));
    await this.#put("remove", "discovery_listening", spans.delete.map(spanRow), ["heard_from"]);
    await this.#put("insert", "discovery_listening", spans.insert.map(spanRow));
    for (const { last_seen, heard_at, beats, last_beat, ids } of seen) {
      const columns = "last_seen = ?, heard_at = ?, beats = ?, last_beat = ?";
      await this.#setInPresences(columns, [last_seen, toMs(heard_at), beats, last_beat], ids);
    }
    if (counted) await this.#count(counted);
    await this.#redate(writes.redated);
    await this.#append(history.insert);
    await this.#writeNotices(writes);
    const { clientSuffix: suffix } = writes;
    if (suffix !== undefined) await this.#put("update", "discovery_client", [{ id: 1, suffix }]);
  }

  async #count({ heard_at, ids }: Required<Writes>["counted"]): Promise<void> {
    const ms = toMs(heard_at);
    if (ids !== "greater") return await this.#setInPresences("heard_at = ?", [ms], ids);
    const sql = "UPDATE discovery_devices SET heard_at = ? WHERE heard_at > ?";
    await this.reader.connection.query(sql, [ms, ms]);
  }

  async #setInPresences(columns: string, values: number[], ids: string[]): Promise<void> {
    const { connection, dialect } = this.reader;
    for (const some of idChunks(ids)) {
      const table = await connection.keyed("discovery_devices", "id");
      const sql = `UPDATE ${table} SET ${columns} WHERE id ${dialect.inIds}`;
      await connection.query(sql, [...values, some]);
    }
  }

  async #redate(entries: Writes["redated"]): Promise<void> {
    const sql =
      "UPDATE discovery_history SET changed_at = ? WHERE device_id = ? AND changed_at = ?";
    for (const { device_id, from, to } of entries) {
      await this.reader.connection.query(sql, [to, { id: device_id }, from]);
    }
  }

  async #writeNotices({ told, notifier }: Writes): Promise<void> {
    await this.#delete("discovery_notified", [...told.keys()]);
    const rows = [...told.values()].filter((one) => one !== undefined).map(toldRow);
    await this.#put("insert", "discovery_notified", rows);
    if (!notifier) return;
    const row = { id: NOTIFIER, state: JSON.stringify(notifier) };
    await this.#put(this.#hasNotifierState ? "update" : "insert", "discovery_notifier", [row]);
  }

  /** Locks these rows of `devices`. Throws if one has changed since it was loaded. */
  async #lock(ids: string[]): Promise<void> {
    const wanted = unique(ids).filter((id) => this.unlocked.has(id));
    const same = (await this.reader.lockDetails(wanted)).filter((now) => {
      const loaded = this.unlocked.get(now.id);
      return loaded && sameDetails(now, loaded);
    });
    if (same.length < wanted.length) throw new Locked("another program is changing the device");
    for (const id of wanted) this.unlocked.delete(id);
  }

  async #delete(table: Table, ids: string[]): Promise<void> {
    const { connection, dialect, missing } = this.reader;
    if (missing.tables.includes(table)) return;
    const key = TABLES[table][0].name;
    for (const chunk of idChunks(ids)) {
      const from = await connection.keyed(table, key);
      const sql = `${dialect.deleteFrom(table)} ${from} WHERE ${key} ${dialect.inIds}`;
      await refusable(dialect, table, connection.query(sql, [chunk]));
    }
  }

  async #put<Record extends object>(
    verb: "insert" | "update" | "remove",
    table: Table,
    records: Record[],
    only?: (keyof Record)[],
  ): Promise<void> {
    const { connection, dialect, missing } = this.reader;
    if (records.length === 0 || missing.tables.includes(table)) return;
    const columns = TABLES[table]
      .filter(({ name }) => only?.includes(name as keyof Record) ?? true)
      .filter(({ name }) => !missing.columns[table]?.includes(name));
    const rows = records.map((record) => columns.map(({ name }) => record[name as keyof Record]));
    // In order of key, so that two workers adding the same devices cannot deadlock.
    const sorted = (rows as Values[]).sort(byKey);
    await refusable(dialect, table, connection[verb](table, columns, sorted));
    await this.#checkTrailingSpaces(table, columns, sorted);
  }

  /** SQL lets a narrow column cut off trailing spaces with no error, so such text is read back. */
  async #checkTrailingSpaces(table: Table, columns: Column[], rows: Values[]): Promise<void> {
    for (const [index, { name, type }] of columns.entries()) {
      if (type !== "text") continue;
      const padded = rows.filter((row) => String(row[index]).endsWith(" "));
      if (padded.length === 0) continue;
      const sent = new Map(padded.map((row) => [String(row[0]), row[index]]));
      for (const [id, text] of await this.reader.byIds(table, "id", name, [...sent.keys()])) {
        if (text === sent.get(String(id))) continue;
        throw new Refusal(`${table}: column ${name} does not keep the text's trailing spaces`);
      }
    }
  }

  /** Entries are numbered per device, under the device's lock. */
  async #append(entries: HistoryEntry[]): Promise<void> {
    const table = "discovery_history";
    const ids = unique(entries.map((entry) => entry.device_id));
    const found = await this.reader.byIds(
      table,
      "device_id",
      "MAX(seq)",
      ids,
      "GROUP BY device_id",
    );
    const newest = new Map(found.map(([id, seq]) => [String(id), Number(seq)]));
    const rows = entries.map((entry) => {
      const seq = (newest.get(entry.device_id) ?? 0) + 1;
      newest.set(entry.device_id, seq);
      return historyRow(entry, seq);
    });
    await this.#put("insert", table, rows);
    await this.#prune(ids.filter((id) => (newest.get(id) ?? 0) > HISTORY_LENGTH));
  }

  /** Changes of status are counted apart from the others, so that neither pushes the other out. */
  async #prune(ids: string[]): Promise<void> {
    const table = "discovery_history";
    while (ids.length > 0) {
      const columns = "is_of_status, MIN(seq), COUNT(*)";
      const kinds = await this.reader.byIds(
        table,
        "device_id",
        columns,
        ids,
        "GROUP BY device_id, 2",
      );
      const over = kinds.map(([id, , seq, count]) => (
        { device_id: String(id), seq: Number(seq), excess: Number(count) - HISTORY_LENGTH }
      )).filter(({ excess }) => excess > 0);
      await this.#put("remove", table, over, ["device_id", "seq"]);
      ids = unique(over.filter(({ excess }) => excess > 1).map(({ device_id }) => device_id));
    }
  }
}
