/**
 * Postgres through pg. Nothing here outlives a transaction (no session settings, named
 * statements or session locks), so it works behind PgBouncer in transaction mode.
 */
// @ts-types="@types/pg"
import pg from "pg";
import registry from "../../../migrations/postgres/001_registry.sql" with { type: "text" };
import discovery from "../../../migrations/postgres/002_discovery.sql" with { type: "text" };
import notes from "../../../migrations/postgres/003_notes.sql" with { type: "text" };
import holds from "../../../migrations/postgres/004_holds.sql" with { type: "text" };
import watching from "../../../migrations/postgres/005_watching.sql" with { type: "text" };
import odometer from "../../../migrations/postgres/006_odometer.sql" with { type: "text" };
import defaults from "../../../migrations/postgres/007_defaults.sql" with { type: "text" };
import { messageOf } from "../../lib/errors.ts";
import { Unusable } from "../../registry/errors.ts";
import type { PostgresDatabase } from "../database.ts";
import {
  type Column,
  type Connection,
  damagedServer,
  type Dialect,
  fillPlaceholders,
  type Grants,
  inTransaction,
  kindOf,
  names,
  type Param,
  plainValue,
  type Row,
  SERVER_DEADLINE_SECONDS,
  type Values,
  withTlsCure,
} from "./dialect.ts";
import { POSTGRES_KEYS } from "./foreign_keys.ts";
import { leavesTlsOpen, postgresOptions } from "./postgres_options.ts";
import { closeToTheWeb, openToTheWeb } from "./postgres_roles.ts";
import { type TlsFailure, UnaskedTls } from "./unasked_tls.ts";

const ERRORS = {
  refusal: [
    ...["22001", "22021", "22P02", "22P05"], // too long, not in the encoding, not in the enum
    ...["23001", "23503", "23505", "23514", "23P01"], // foreign key, unique, check, exclusion
    ...["42P07", "42701", "42710"], // the name of a table or a column is taken
    "P0001", // a trigger's RAISE
  ],
  locked: ["40001", "40P01", "55P03"],
  exhausted: ["53000", "53100", "53200", "53300", "53400", "58030"],
  damaged: ["XX001", "XX002"],
  denied: ["42501"],
};
/** Also raised for transaction-id wraparound; only with an index named is it a value too large. */
const LIMIT_EXCEEDED = "54000";

const IDENTITY = "SELECT extract(epoch FROM pg_postmaster_start_time()), current_database(), " +
  "to_regclass('devices')::oid";

const TLS_CURE = "For a private or self-signed certificate, set DATABASE_CA_FILE to its CA and " +
  "use the host that it names. ?sslmode=no-verify alone encrypts without verifying";

const WANTS_TLS = /no encryption|SSL off|SSL.* required|connection is insecure/i;

/** New tables go beside ours, or else beside `devices`, where every account will find them. */
const BESIDE_THE_REGISTRY = "SELECT set_config('search_path', " +
  "quote_ident(nspname) || ', ' || current_setting('search_path'), true) " +
  "FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace " +
  "WHERE pg_class.oid = COALESCE(to_regclass('discovery_migrations'), to_regclass('devices')) " +
  "AND has_schema_privilege(n.oid, 'CREATE')";

export function postgres(database: PostgresDatabase): Dialect {
  const { searchPath } = database;
  const unaskedTls = new UnaskedTls(judgeTls, "sslmode=disable");
  const inSchema = searchPath
    ? [`SELECT set_config('search_path', ${pg.escapeLiteral(searchPath)}, true)`]
    : [];
  const settings = [`SET LOCAL statement_timeout = '${SERVER_DEADLINE_SECONDS}s'`, ...inSchema]
    .join("; ");
  const beginSnapshot = [`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; ${settings}`];
  const begin = [
    "BEGIN ISOLATION LEVEL READ COMMITTED",
    settings,
    // A worker that vanishes in mid-transaction must not keep its locks.
    "SET LOCAL idle_in_transaction_session_timeout = '60s'",
    // In a storm the statistics lag behind the tables, and the planner would scan them for every
    // batch. A compatible server that lacks these settings is not asked for them.
    "SELECT set_config(name, 'off', true) FROM (VALUES ('enable_seqscan'), ('jit')) AS v (name) " +
    "WHERE current_setting(name, true) IS NOT NULL",
    "SET LOCAL lock_timeout = '1ms'",
  ].join("; ");
  return {
    connect: () => connect(database, unaskedTls),
    classify: (error) => {
      if (!(error instanceof pg.DatabaseError)) return undefined;
      return error.code === LIMIT_EXCEEDED && error.constraint
        ? "refusal"
        : kindOf(ERRORS, error.code);
    },
    damaged: damagedServer,
    identity: async (connection) => (await connection.query(IDENTITY)).join(),
    async grants(connection): Promise<Grants> {
      const [[user, schema]] = await connection.query(
        "SELECT quote_ident(current_user), COALESCE(NULLIF(?, ''), " +
          "(SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass('devices')), " +
          "quote_ident(current_schema()), 'public')",
        [searchPath?.split(",")[0] ?? ""],
      );
      return {
        tables: `GRANT USAGE, CREATE ON SCHEMA ${schema} TO ${user}`,
        rows: `GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${schema} TO ${user}`,
      };
    },
    foreignKeys: POSTGRES_KEYS,
    forbiddingTable: (error) =>
      error instanceof pg.DatabaseError && error.message.startsWith("update or delete on")
        ? error.table
        : undefined,
    begin: [begin],
    beginSnapshot,
    // Statements that are sent together share a transaction, but they can have no parameters.
    queryAlone: (connection, sql, params) =>
      params.length === 0
        ? connection.query(`${settings}; ${sql}`)
        : inTransaction(connection, beginSnapshot, () => connection.query(sql, params)),
    // Unlike FOR UPDATE, this goes with the lock that another table's foreign key takes.
    forUpdate: "FOR NO KEY UPDATE",
    forDelete: "FOR UPDATE",
    keepKeysOff: (table) => `LOCK TABLE ${table} IN ROW EXCLUSIVE MODE`,
    freshly: "",
    deleteFrom: () => "DELETE FROM",
    inIds: "= ANY(?::uuid[])",
    readId: (column) => column,
    readText: (column) => `${column}::text`,
    exactly: "",
    now: "floor(extract(epoch FROM clock_timestamp()) * 1000)",
    isReadOnly: "(current_setting('transaction_read_only') = 'on')::int",
    migrations: [registry, discovery, notes, holds, watching, odometer, defaults],
    beginMigration: [begin, "SET LOCAL statement_timeout = 0", BESIDE_THE_REGISTRY],
    afterCreating: closeToTheWeb,
    inspect: async (connection) => [...unaskedTls.warnings(), ...await inspectSchemas(connection)],
    exposures: openToTheWeb,
    columnsOf: "SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute " +
      "WHERE attrelid = to_regclass(?) AND attnum > 0 AND NOT attisdropped",
    idType: /^uuid$/,
  };
}

async function inspectSchemas(connection: Connection): Promise<string[]> {
  const [[current, path]] = await connection.query(
    "SELECT current_schema(), current_setting('search_path')",
  );
  if (current === null) {
    throw new Unusable(`the schema ${path} does not exist, or this account may not use it`);
  }
  const others = await connection.query(
    "SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace " +
      "WHERE relname = 'devices' AND NOT pg_table_is_visible(pg_class.oid) " +
      "AND nspname IN ('public', current_user)",
  );
  return others.map(([schema]) =>
    `the schema ${schema} also has a table devices, which is not used; ` +
    `if the registry is there, put ?schema=${schema} in DATABASE_URL`
  );
}

function judgeTls(error: unknown): TlsFailure {
  if (/does not support SSL/.test(messageOf(error))) return "not offered";
  if (!(error instanceof pg.DatabaseError)) return "failed";
  // A rule such as `hostnossl` may admit us only without it.
  return error.message.includes("pg_hba.conf") ? "failed" : "other";
}

function connect(database: PostgresDatabase, unasked: UnaskedTls): Promise<Connection> {
  const config = postgresOptions(database);
  if (leavesTlsOpen(database)) {
    return unasked.connect((withTls) =>
      PostgresConnection.open({ ...config, ssl: withTls && { rejectUnauthorized: false } })
    );
  }
  return PostgresConnection.open(config).catch((cause) => {
    if (!WANTS_TLS.test(messageOf(cause))) throw cause;
    const cure = "If the server takes only TLS, put ?sslmode=require in DATABASE_URL";
    throw new Error(`${messageOf(cause)}. ${cure}`, { cause });
  });
}

/**
 * The driver makes a new string for each double quote, and history is full of them, which makes a
 * storm a quarter dearer. JSON quotes a text just as an array does, unless it has a control
 * character or half a surrogate pair.
 */
function arrayParam(values: Values): Values | string {
  const isPlain = values.every((one) => typeof one === "number" || !/[\p{Cc}\p{Cs}]/u.test(one));
  return isPlain ? `{${JSON.stringify(values).slice(1, -1)}}` : values;
}

class PostgresConnection implements Connection {
  alive = true;

  private constructor(readonly client: pg.Client) {
    client.on("error", () => this.alive = false);
  }

  static async open(config: pg.ClientConfig): Promise<Connection> {
    const connection = new PostgresConnection(new pg.Client(config));
    try {
      await connection.client.connect();
      return connection;
    } catch (error) {
      connection.close();
      throw withTlsCure(error, TLS_CURE);
    }
  }

  async query(sql: string, params: Param[] = []): Promise<Row[]> {
    const text = params.length > 0 ? fillPlaceholders(sql, (index) => `$${index + 1}`) : sql;
    const values = params.map((one) => Array.isArray(one) ? arrayParam(one) : plainValue(one));
    const result = await this.client.query({ text, values, rowMode: "array" });
    // Several statements give a result each.
    return (Array.isArray(result) ? result.at(-1) : result).rows;
  }

  keyed(table: string): Promise<string> {
    return Promise.resolve(table);
  }

  insert(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const start = `INSERT INTO ${table} (${names(columns)})`;
    return this.#withRows(table, columns, rows, (v) => `${start} SELECT * FROM ${v}`);
  }

  update(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const [key, ...rest] = columns.map(({ name }) => `${name} = v.${name}`);
    const start = `UPDATE ${table} t SET ${rest.join(", ")}`;
    return this.#withRows(table, columns, rows, (v) => `${start} FROM ${v} WHERE t.${key}`);
  }

  remove(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const match = columns.map(({ name }) => `t.${name} = v.${name}`).join(" AND ");
    return this.#withRows(
      table,
      columns,
      rows,
      (v) => `DELETE FROM ${table} t USING ${v} WHERE ${match}`,
    );
  }

  close(): void {
    this.alive = false;
    this.client.end().catch(() => {});
  }

  /** Sends the rows as one array for each column. */
  async #withRows(
    table: string,
    columns: Column[],
    rows: Values[],
    sql: (v: string) => string,
  ): Promise<void> {
    // COALESCE gives the parameter its column's type, which may be an enum. Unlike a cast, it
    // never cuts a text that is too long.
    const arrays = columns.map(({ name, type }, i) =>
      type === "text"
        ? `COALESCE($${i + 1}, ARRAY[(NULL::${table}).${name}])`
        : `$${i + 1}::${type === "id" ? "uuid" : "bigint"}[]`
    ).join(", ");
    await this.client.query(
      sql(`unnest(${arrays}) AS v (${names(columns)})`),
      columns.map((_, i) => arrayParam(rows.map((row) => row[i]))),
    );
  }
}
