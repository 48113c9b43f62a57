/** SQLite through `node:sqlite`. Ids are stored as dashed text. */
import { DatabaseSync, type StatementSync } from "node:sqlite";
import registry from "../../../migrations/sqlite/001_registry.sql" with { type: "text" };
import discovery from "../../../migrations/sqlite/002_discovery.sql" with { type: "text" };
import notes from "../../../migrations/sqlite/003_notes.sql" with { type: "text" };
import holds from "../../../migrations/sqlite/004_holds.sql" with { type: "text" };
import watching from "../../../migrations/sqlite/005_watching.sql" with { type: "text" };
import odometer from "../../../migrations/sqlite/006_odometer.sql" with { type: "text" };
import defaults from "../../../migrations/sqlite/007_defaults.sql" with { type: "text" };
import { plus, systemClock } from "../../lib/clock.ts";
import { giveWay, pause } from "../../lib/time.ts";
import type { Damaged } from "../../registry/errors.ts";
import type { SqliteDatabase } from "../database.ts";
import {
  type Column,
  type Connection,
  damagedServer,
  type Dialect,
  kindOf,
  names,
  type Param,
  plainValue,
  type Row,
  type Values,
} from "./dialect.ts";
import { SQLITE_FORBIDDING, SQLITE_KEYS } from "./foreign_keys.ts";
import { findDamage, SqliteFile } from "./sqlite_file.ts";

const BUSY = 5;
/** The lock is on the whole file, so there is nothing else to do meanwhile. */
const LOCK_WAIT_MS = 8000;
const LONGEST_PAUSE_MS = 20;
/** Searches can be combined in very many ways, each a statement of its own. */
const MOST_STATEMENTS = 200;
const ROWS_WORTH_A_TURN = 1000;
const ERRORS = {
  refusal: [19], // constraint
  exhausted: [7, 10, 13], // memory, I/O, disk full
  damaged: [11, 26], // corrupt, not a database
};
/** We never write NULL, so this one means that the table has a column we cannot fill. */
const CONSTRAINT_NOT_NULL = 1299;

const CHECKS = { quick: "quick_check", full: "integrity_check" };

function codeOf(error: unknown): number {
  return (error as { errcode?: number }).errcode ?? 0;
}

/** Whether the error is that another connection has a lock. */
export function isBusy(error: unknown): boolean {
  return (codeOf(error) & 0xff) === BUSY;
}

export function isDamage(error: unknown): boolean {
  return ERRORS.damaged.includes(codeOf(error) & 0xff);
}

export function sqlite(database: SqliteDatabase, readOnly = false): Dialect {
  const home = database.kind === "sqlite"
    ? new SqliteFile(database.path, readOnly)
    : new DatabaseSync(":memory:");
  const file = home instanceof SqliteFile ? home : undefined;
  const damaged = (cause: unknown): Damaged => file?.noteDamage(cause) ?? damagedServer(cause);
  const inMemory = crypto.randomUUID();
  const begin = ["BEGIN IMMEDIATE"];
  return {
    connect: (isForWrites) =>
      home instanceof SqliteFile
        ? SqliteConnection.open(home.open(), isForWrites, home)
        : SqliteConnection.open(home, isForWrites),
    inProcess: true,
    oneConnection: database.kind === "memory",
    classify: (error) =>
      codeOf(error) === CONSTRAINT_NOT_NULL ? undefined : kindOf(ERRORS, codeOf(error) & 0xff),
    damaged,
    async verify(connection, depth): Promise<void> {
      const damage = findDamage(await connection.query(`PRAGMA ${CHECKS[depth]}(1)`));
      if (damage) throw damaged(damage);
    },
    identity: () => Promise.resolve(file?.inode() ?? inMemory),
    foreignKeys: SQLITE_KEYS,
    forbiddingTable: (error) => (error as { forbiddingTable?: string }).forbiddingTable,
    begin,
    beginSnapshot: ["BEGIN"],
    forUpdate: "",
    forDelete: "",
    freshly: "",
    deleteFrom: () => "DELETE FROM",
    inIds: "IN (SELECT value FROM json_each(?))",
    readId: (column) => column,
    readText: (column) => column,
    exactly: "",
    now: "round(unixepoch('subsec') * 1000)",
    isReadOnly: "0",
    migrations: [registry, discovery, notes, holds, watching, odometer, defaults],
    beginMigration: begin,
    inspect: () => Promise.resolve(file?.warnings ?? []),
    columnsOf: "SELECT name, type FROM pragma_table_info(?)",
    idType: /text|char|uuid/i,
  };
}

class SqliteConnection implements Connection {
  readonly #inode: string | undefined;
  readonly #statements = new Map<string, StatementSync>();

  private constructor(readonly database: DatabaseSync, readonly file?: SqliteFile) {
    this.#inode = file?.inode();
  }

  /** A deleted or damaged file still takes writes, which nobody will ever read. */
  get alive(): boolean {
    return this.database.isOpen && !this.file?.damage && this.file?.inode() === this.#inode;
  }

  static async open(
    database: DatabaseSync,
    isForWrites: boolean,
    file?: SqliteFile,
  ): Promise<Connection> {
    const connection = new SqliteConnection(database, file);
    try {
      await connection.query(
        file?.readOnly ? "PRAGMA query_only = ON" : "PRAGMA journal_mode = WAL",
      );
      // In WAL mode, anything less can lose the latest commits in a power cut.
      await connection.query("PRAGMA synchronous = FULL");
      // Ids are random, so a batch touches pages all over: cache them, and copy them back less often.
      await connection.query(`PRAGMA cache_size = ${isForWrites ? -8000 : -1000}`);
      await connection.query("PRAGMA wal_autocheckpoint = 4000");
      return connection;
    } catch (error) {
      connection.close();
      throw error;
    }
  }

  /** Waits for another process's lock here, since SQLite's own wait would block the event loop. */
  async query(sql: string, params: Param[] = []): Promise<Row[]> {
    const bound = params.map(plainValue)
      .map((value) => Array.isArray(value) ? JSON.stringify(value) : value);
    const giveUp = plus(systemClock.monotonic(), LOCK_WAIT_MS);
    for (let tries = 1;; tries++) {
      try {
        return this.#prepared(sql).all(...bound) as unknown as Row[];
      } catch (error) {
        if (!isBusy(error) || systemClock.monotonic() > giveUp) {
          throw this.#withReferrers(error as Error, sql);
        }
        await pause(Math.min(tries, LONGEST_PAUSE_MS));
      }
    }
  }

  keyed(table: string): Promise<string> {
    return Promise.resolve(table);
  }

  insert(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const marks = columns.map(() => "?").join(", ");
    return this.#each(`INSERT INTO ${table} (${names(columns)}) VALUES (${marks})`, rows);
  }

  update(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const [key, ...rest] = equalities(columns);
    const keyLast = rows.map(([id, ...values]) => [...values, id]);
    return this.#each(`UPDATE ${table} SET ${rest.join(", ")} WHERE ${key}`, keyLast);
  }

  remove(table: string, columns: Column[], rows: Values[]): Promise<void> {
    return this.#each(`DELETE FROM ${table} WHERE ${equalities(columns).join(" AND ")}`, rows);
  }

  close(): void {
    if (this.file && this.database.isOpen) this.database.close();
    // In memory, closing would end the registry.
    else if (!this.file && this.database.isTransaction) this.database.exec("ROLLBACK");
  }

  /** Unlike the servers, SQLite does not say whose foreign key forbids a delete. */
  #withReferrers(error: Error, sql: string): Error {
    const table = /^DELETE FROM (\w+)/.exec(sql)?.[1];
    if (!table || !error.message.includes("FOREIGN KEY")) return error;
    const tables = this.#prepared(SQLITE_FORBIDDING).all(table);
    return Object.assign(error, { forbiddingTable: tables.join(" or ") || undefined });
  }

  /** In process, a prepared statement run for each row is as fast as a set. */
  async #each(sql: string, rows: Values[]): Promise<void> {
    const statement = this.#prepared(sql);
    for (const row of rows) statement.run(...row);
    // Sockets and the garbage collector wait for the event loop, which a long batch would starve.
    if (rows.length > ROWS_WORTH_A_TURN) await giveWay();
  }

  #prepared(sql: string): StatementSync {
    let statement = this.#statements.get(sql);
    if (!statement) {
      statement = this.database.prepare(sql);
      statement.setReturnArrays(true);
      if (this.#statements.size >= MOST_STATEMENTS) this.#statements.clear();
      this.#statements.set(sql, statement);
    }
    return statement;
  }
}

function equalities(columns: Column[]): string[] {
  return columns.map(({ name }) => `${name} = ?`);
}
