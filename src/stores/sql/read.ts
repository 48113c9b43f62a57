/** Rows to registry records. */
import { type ListeningTime, listeningTime } from "../../lib/clock.ts";
import { chunks } from "../../lib/lists.ts";
import { type Details, type List, LISTS } from "../../protocol/announcement.ts";
import { BEATS_APART_MS, BEATS_TO_SHOW, Loaded, type Presence } from "../../registry/records.ts";
import type { Owners } from "../../registry/transaction.ts";
import type { Connection, Dialect, Row } from "./dialect.ts";
import { type Fragment, joined, sql, value } from "./fragment.ts";
import { IN_OLDER_SCHEMAS, type Missing, type Table, TABLES } from "./tables.ts";

/** From 1,000 up, MariaDB turns an IN list into a temporary table. */
const IDS_PER_STATEMENT = 999;

const DETAILS = "name, description, location, status_id";

export function idChunks(ids: string[]): Generator<string[]> {
  return chunks(ids, IDS_PER_STATEMENT);
}

export function toText(value: unknown): string {
  return String(value ?? "");
}

export function toListeningTime(value: unknown): ListeningTime {
  return listeningTime(Number(value));
}

/** The count of a presence, by its alias. For a row of an older release, its times must tell. */
export function beatsIn(p: string): string {
  return `(CASE WHEN ${p}.beats > 0 THEN ${p}.beats WHEN COALESCE(${p}.mac_address, '') = '' THEN 0
    WHEN ${p}.last_seen > ${p}.first_seen + ${BEATS_APART_MS} THEN ${BEATS_TO_SHOW} ELSE 1 END)`;
}

/** A range of ids. An end that is unset is open. */
export interface Slice {
  after?: string;
  upTo?: string;
}

export class Reader {
  constructor(
    readonly connection: Connection,
    readonly dialect: Dialect,
    readonly missing: Missing,
    /** The part of the fleet that a question about all of it is put to. */
    readonly slice: Slice = {},
  ) {}

  ask({ text, params }: Fragment): Promise<Row[]> {
    return this.connection.query(text, params);
  }

  /** The condition that a column of device ids is within the slice. */
  inSlice(column: string): Fragment {
    const { after, upTo } = this.slice;
    return joined([
      after === undefined ? "1 = 1" : sql`${column} > ${value({ id: after })}`,
      upTo === undefined ? "1 = 1" : sql`${column} <= ${value({ id: upTo })}`,
    ], " AND ");
  }

  /** In a database that has not been migrated, a missing table or column reads as an empty one. */
  from(table: Table, alias: string = table): string {
    const isMissing = this.missing.tables.includes(table);
    const absent = this.missing.columns[table] ?? [];
    if (!isMissing && absent.length === 0) return `${table} ${alias}`;
    // Postgres would take a plain 0 for a small number, and compare no time with it.
    const nothing = { id: "id", text: "''", number: `0 * ${2 ** 32}` };
    const columns = TABLES[table].map(({ name, type }) => {
      if (!isMissing && !absent.includes(name)) return name;
      return `${(isMissing ? undefined : IN_OLDER_SCHEMAS[name]) ?? nothing[type]} AS ${name}`;
    });
    const rows = isMissing ? "devices WHERE 1 = 0" : table;
    return `(SELECT ${columns.join(", ")} FROM ${rows}) ${alias}`;
  }

  /** Selects `key`, then `columns`, from the rows whose `key` is one of `ids`. `end` may lock. */
  async byIds(
    table: Table,
    key: string,
    columns: string,
    ids: string[],
    end = "",
  ): Promise<Row[]> {
    if (ids.length === 0) return [];
    const { readId, inIds, forUpdate, forDelete } = this.dialect;
    const locks = end !== "" && (end === forUpdate || end === forDelete);
    const from = locks ? await this.connection.keyed(table, key) : this.from(table);
    const sql = `SELECT ${readId(key)}, ${columns} FROM ${from} WHERE ${key} ${inIds} ${end}`;
    let rows: Row[] = [];
    for (const chunk of idChunks(ids)) {
      rows = rows.concat(await this.connection.query(sql, [chunk]));
    }
    return rows;
  }

  /**
   * The lock comes first and alone. Read in the same statement, the other tables could show
   * their state from before the commit of whoever had the lock last.
   */
  async load(ids: string[], lock: boolean): Promise<Loaded> {
    const rows = await this.#presenceRows(ids, lock);
    const state = new Loaded();
    for (const id of ids) {
      const row = rows.get(id);
      const presence = row?.beats ? row : undefined;
      state.set(id, { details: undefined, presence, notes: undefined, sensors: [], actors: [] });
      if (row && !presence) state.get(id).watchedFrom = row.heard_at;
    }
    for (const chunk of idChunks(ids)) {
      // Rows are read by position, since taking them apart is slow on this path.
      for (const row of await this.connection.query(this.#selectParts, [chunk, chunk, chunk])) {
        const stored = state.get(String(row[0]));
        const list = row[5] as List | null;
        if (!list) {
          stored.details = toDetails(row);
          if (row[6]) stored.notes = JSON.parse(String(row[6]));
        } else {
          stored[list].push({
            id: String(row[3]),
            name: toText(row[1]),
            type: toText(row[2]),
            data_type_id: Number(row[4]),
          });
        }
      }
    }
    return state;
  }

  /** Devices with their notes, and their components, in one round trip. */
  get #selectParts(): string {
    const { readId, readText, inIds } = this.dialect;
    const texts = (...columns: string[]): string => columns.map(readText).join(", ");
    const notes = `(SELECT notes FROM ${
      this.from("discovery_notes", "n")
    } WHERE n.id = devices.id)`;
    const components = LISTS.map((list) =>
      `SELECT ${readId("device_id")}, ${texts("name", "type", readId("id"))}, data_type_id, ` +
      `'${list}', NULL FROM ${this.from(list)} WHERE device_id ${inIds}`
    );
    return [
      `SELECT ${readId("id")}, ${texts("name", "description", "location")}, status_id, NULL, ` +
      `${notes} FROM ${this.from("devices")} WHERE id ${inIds}`,
      ...components,
    ].join(" UNION ALL ");
  }

  async presences(ids: string[], lock: boolean): Promise<Map<string, Presence>> {
    const rows = await this.#presenceRows(ids, lock);
    return new Map(rows.entries().filter(([, { beats }]) => beats > 0));
  }

  async #presenceRows(ids: string[], lock: boolean): Promise<Map<string, Presence>> {
    const beats = beatsIn("discovery_devices");
    const columns = `mac_address, first_seen, last_seen, heard_at, ${beats}, last_beat`;
    const end = lock ? this.dialect.forUpdate : "";
    const found = new Map<string, Presence>();
    for (const row of await this.byIds("discovery_devices", "id", columns, ids, end)) {
      const id = String(row[0]);
      found.set(id, {
        id,
        mac_address: toText(row[1]),
        first_seen: Number(row[2]),
        last_seen: Number(row[3]),
        heard_at: toListeningTime(row[4]),
        beats: Number(row[5]),
        last_beat: Number(row[6]) || (Number(row[5]) === 1 ? Number(row[2]) : 0),
      });
    }
    return found;
  }

  async lockDetails(ids: string[]): Promise<Details[]> {
    return (await this.byIds("devices", "id", DETAILS, ids, this.dialect.forUpdate)).map(toDetails);
  }

  async owners(ids: Record<List, string[]>): Promise<Owners> {
    const owners: Owners = { sensors: new Map(), actors: new Map() };
    const { readId } = this.dialect;
    for (const list of LISTS) {
      for (const [id, owner] of await this.byIds(list, "id", readId("device_id"), ids[list])) {
        owners[list].set(String(id), String(owner));
      }
    }
    return owners;
  }
}

function toDetails(row: Row): Details {
  return {
    id: String(row[0]),
    name: toText(row[1]),
    description: toText(row[2]),
    location: toText(row[3]),
    status_id: Number(row[4]),
  };
}
