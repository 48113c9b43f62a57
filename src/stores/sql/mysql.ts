/** MySQL and MariaDB through mysql2. Ids are 16 bytes, in the order of `UUID_TO_BIN(id)`. */
import mysql2 from "mysql2";
import registry from "../../../migrations/mysql/001_registry.sql" with { type: "text" };
import discovery from "../../../migrations/mysql/002_discovery.sql" with { type: "text" };
import notes from "../../../migrations/mysql/003_notes.sql" with { type: "text" };
import holds from "../../../migrations/mysql/004_holds.sql" with { type: "text" };
import watching from "../../../migrations/mysql/005_watching.sql" with { type: "text" };
import odometer from "../../../migrations/mysql/006_odometer.sql" with { type: "text" };
import defaults from "../../../migrations/mysql/007_defaults.sql" with { type: "text" };
import { messageOf } from "../../lib/errors.ts";
import { within } from "../../lib/time.ts";
import { Unusable } from "../../registry/errors.ts";
import type { MysqlDatabase } from "../database.ts";
import {
  type Column,
  type Connection,
  damagedServer,
  DEADLINE_MS,
  type Dialect,
  fillPlaceholders,
  type Grants,
  kindOf,
  names,
  type Param,
  type Row,
  SERVER_DEADLINE_SECONDS,
  type Values,
  withTlsCure,
} from "./dialect.ts";
import { MYSQL_KEYS, mysqlMayRead, mysqlUnseenKeys } from "./foreign_keys.ts";
import { mysqlOptions } from "./mysql_options.ts";
import { TABLES } from "./tables.ts";
import { type TlsFailure, UnaskedTls } from "./unasked_tls.ts";

/** Errors in strict mode; outside it, mere warnings that the value was changed. */
const ALTERED = [1265, 1300, 1366, 1406];
const ERRORS = {
  refusal: [
    ...ALTERED,
    ...[1118, 3854, 3988], // row too large, impossible conversions
    ...[1062, 1586], // duplicate key
    ...[1216, 1217, 1451, 1452], // foreign key
    ...[1644, 3819, 4025], // a trigger's SIGNAL, CHECK
  ],
  locked: [1020, 1205, 1213, 3572], // changed since read, wait timeout, deadlock, NOWAIT
  exhausted: [3, 1021, 1026, 1030, 1037, 1041, 1114], // write error, disk, memory, table full
  damaged: [1034, 1194, 1195, 1712, 1877], // a corrupt index or table
  denied: [1044, 1142, 1143, 1227],
  done: [1060, 1061], // duplicate column, duplicate index
};

/** Far below any default max_allowed_packet, and short enough for the parser as a UNION. */
const STATEMENT = { characters: 256 * 1024, rows: 999 };

/** For a lock on a table or on the whole server. By default, MySQL waits a year. */
const TABLE_LOCK_WAIT = `lock_wait_timeout = ${SERVER_DEADLINE_SECONDS}`;

const SESSION = [
  // Text is escaped for this character set, and for backslash escapes being on.
  "SET NAMES utf8mb4",
  // Strictness stays the server's, since other programs' columns may rely on implicit defaults.
  "SET sql_mode = IF(@@sql_mode LIKE '%STRICT%', 'STRICT_ALL_TABLES', ''), autocommit = 1, " +
  // These guard against slips at a prompt, and would refuse our statements or cut their answers.
  "sql_safe_updates = 0, sql_big_selects = 1, sql_select_limit = 18446744073709551615, " +
  `${TABLE_LOCK_WAIT}, ` +
  // MySQL cannot wait less than a second, so it is also told NOWAIT where it has the word.
  "innodb_lock_wait_timeout = 1 /*M!100300 , innodb_lock_wait_timeout = 0 */" +
  // A worker that vanishes in mid-transaction must not hold its locks for eight hours. MariaDB
  // reads the first comment and MySQL, which has nothing finer, the second.
  " /*M!100300 , idle_transaction_timeout = 60 */ /*!80000 , wait_timeout = 60 */",
];

const LOGS_STATEMENTS = "SELECT @@log_bin AND @@binlog_format = 'STATEMENT'";

/** The end of a UUID tells apart two servers whose machines have the same name. */
const IDENTITY = "SELECT @@hostname, @@port, RIGHT(UUID(), 12), DATABASE()";

const UNIQUE_INDEX = "SELECT index_name FROM information_schema.statistics " +
  "WHERE table_schema = DATABASE() AND table_name = ? AND column_name = ? " +
  "AND seq_in_index = 1 AND non_unique = 0 ORDER BY index_name = 'PRIMARY' DESC LIMIT 1";

const TLS_CURE = "For a private or self-signed certificate, set DATABASE_CA_FILE to its CA " +
  "(MySQL's ca.pem), and add ?ssl-mode=VERIFY_CA if it names no host. " +
  "?ssl-mode=REQUIRED alone encrypts without verifying";

export function mysql(database: MysqlDatabase): Dialect {
  const options = mysqlOptions(database);
  const unaskedTls = new UnaskedTls(judgeTls, "ssl-mode=DISABLED");
  const open = (withTls: boolean): Promise<Connection> =>
    MysqlConnection.open({ ...options, ...withTls && { ssl: { rejectUnauthorized: false } } });
  const leavesTlsOpen = options.ssl === undefined && database.tls !== "DISABLED" &&
    !options.socketPath;
  return {
    connect: () => leavesTlsOpen ? unaskedTls.connect(open) : open(false),
    classify: (error) => kindOf(ERRORS, (error as { errno?: number }).errno),
    damaged: damagedServer,
    identity: async (connection) => (await connection.query(IDENTITY)).join(),
    async grants(connection): Promise<Grants> {
      const [[account, name]] = await connection.query("SELECT CURRENT_USER(), DATABASE()");
      const user = String(account).split(/@(?!.*@)/).map((part) => mysql2.escape(part)).join("@");
      const on = `ON ${mysql2.escapeId(String(name), true)}.* TO ${user}`;
      return {
        tables: `GRANT SELECT, INSERT, UPDATE, DELETE, CREATE, ALTER, INDEX ${on}`,
        rows: `GRANT SELECT, INSERT, UPDATE, DELETE ${on}`,
      };
    },
    foreignKeys: MYSQL_KEYS,
    mayRead: mysqlMayRead,
    unseenKeys: mysqlUnseenKeys,
    forbiddingTable(error): string | undefined {
      const [isParent, table] =
        /delete or update a parent row(?:.*?`\.`(.*?)`)?/.exec(messageOf(error)) ?? [];
      // It keeps the name from an account that has no right to the table.
      return isParent && (table ?? "that this account cannot see");
    },
    begin: ["BEGIN"],
    beginSnapshot: ["SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "BEGIN"],
    forUpdate: "FOR UPDATE /*!80001 NOWAIT */",
    forDelete: "FOR UPDATE /*!80001 NOWAIT */",
    freshly: "LOCK IN SHARE MODE",
    // Only this form takes an index hint.
    deleteFrom: (table) => `DELETE ${table} FROM`,
    inIds: "IN (?)",
    readText: (column) => `CONVERT(${column} USING utf8mb4)`,
    readId: (column) =>
      [9, 14, 19, 24].reduce((hex, at) => `INSERT(${hex}, ${at}, 0, '-')`, `LOWER(HEX(${column}))`),
    exactly: "COLLATE utf8mb4_bin",
    now: "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000",
    isReadOnly: "@@read_only OR @@innodb_read_only",
    migrations: [registry, discovery, notes, holds, watching, odometer, defaults],
    beginMigration: ["SET lock_wait_timeout = DEFAULT", "BEGIN"],
    afterMigration: `SET ${TABLE_LOCK_WAIT}`,
    async inspect(connection): Promise<string[]> {
      await refuseWithoutTransactions(connection);
      return unaskedTls.warnings();
    },
    columnsOf: "SELECT column_name, column_type FROM information_schema.columns " +
      "WHERE table_schema = DATABASE() AND table_name = ?",
    idType: /^(var)?binary\(16\)/i,
  };
}

function judgeTls(error: unknown): TlsFailure {
  const { code, sqlState } = error as { code?: string; sqlState?: string };
  if (code === "HANDSHAKE_NO_SSL_SUPPORT") return "not offered";
  return sqlState === undefined || code === "ER_HANDSHAKE_ERROR" ? "failed" : "other";
}

async function refuseWithoutTransactions(connection: Connection): Promise<void> {
  const rows = await connection.query(
    "SELECT t.table_name, t.engine FROM information_schema.tables t " +
      "JOIN information_schema.engines e ON e.engine = t.engine " +
      "WHERE t.table_schema = DATABASE() AND e.transactions <> 'YES' ORDER BY 1",
  );
  const problems = rows.filter(([table]) => Object.hasOwn(TABLES, String(table))).map((
    [table, engine],
  ) =>
    `table ${table} is ${engine}, which has no transactions: ALTER TABLE ${table} ENGINE=InnoDB`
  );
  if (problems.length > 0) throw new Unusable(problems.join("; "));
}

function literal(param: Param): string {
  if (typeof param !== "object") return quoted(param);
  const ids = Array.isArray(param) ? param.join() : param.id;
  return `x'${ids.replace(/[^\da-f,]/gi, "").replaceAll(",", "',x'")}'`;
}

/**
 * Only these three characters mean anything between single quotes. The driver also escapes each
 * double quote, of which history is full, and that makes a storm a quarter dearer.
 */
function quoted(value: string | number): string {
  return typeof value === "string" && !/['\\\0]/.test(value) ? `'${value}'` : mysql2.escape(value);
}

class MysqlConnection implements Connection {
  alive = true;
  readonly #hints = new Map<string, string>();

  private constructor(readonly driver: mysql2.Connection) {
    driver.on("error", () => this.alive = false);
    driver.on("end", () => this.alive = false);
  }

  static async open(options: mysql2.ConnectionOptions): Promise<Connection> {
    const connection = new MysqlConnection(mysql2.createConnection(options));
    // Given an IP address, mysql2 tells TLS no host, and the certificate is checked for "localhost".
    Object.assign((connection.driver as unknown as { stream: object }).stream, {
      _host: options.host,
    });
    try {
      for (const sql of SESSION) await within(DEADLINE_MS, connection.query(sql));
      // A server that logs statements refuses to write under READ COMMITTED.
      const [[logs]] = await within(DEADLINE_MS, connection.query(LOGS_STATEMENTS));
      const level = Number(logs) ? "REPEATABLE READ" : "READ COMMITTED";
      await within(
        DEADLINE_MS,
        connection.query(`SET SESSION TRANSACTION ISOLATION LEVEL ${level}`),
      );
      return connection;
    } catch (error) {
      connection.close();
      throw withTlsCure(error, TLS_CURE);
    }
  }

  async query(sql: string, params: Param[] = []): Promise<Row[]> {
    const result = await this.#send(fillPlaceholders(sql, (index) => literal(params[index])));
    return Array.isArray(result) ? result : [];
  }

  async keyed(table: string, key: string): Promise<string> {
    return `${table} ${await this.#indexHint(table, key)}`;
  }

  /**
   * While its statistics say that a table is nearly empty, MySQL scans it, and then waits for locked
   * rows that the statement does not concern. The index is looked up, since the table may not be ours.
   */
  async #indexHint(table: string, key: string): Promise<string> {
    let hint = this.#hints.get(`${table}.${key}`);
    if (hint === undefined) {
      const [index] = await this.query(UNIQUE_INDEX, [table, key]);
      hint = index ? `FORCE INDEX (${mysql2.escapeId(String(index[0]), true)})` : "";
      this.#hints.set(`${table}.${key}`, hint);
    }
    return hint;
  }

  insert(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const start = `INSERT INTO ${table} (${names(columns)}) VALUES`;
    return this.#write(columns, rows, "),(", (tuples) => `${start} (${tuples})`);
  }

  /** Not an upsert: that would trip over other programs' columns and unique keys. */
  async update(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const hint = await this.#indexHint(table, columns[0].name);
    const header = `SELECT ${columns.map(({ name }) => `NULL AS ${name}`).join(", ")}`;
    const [key, ...rest] = columns.map(({ name }) => `t.${name} = v.${name}`);
    const end = `v STRAIGHT_JOIN ${table} t ${hint} ON ${key} SET ${rest.join(", ")}`;
    const union = " UNION ALL SELECT ";
    return this.#write(
      columns,
      rows,
      union,
      (tuples) => `UPDATE (${header}${union}${tuples}) ${end}`,
    );
  }

  async remove(table: string, columns: Column[], rows: Values[]): Promise<void> {
    const hint = await this.#indexHint(table, columns[0].name);
    // The form with an alias, because MariaDB's plain DELETE scans the table for a single tuple.
    const start = `DELETE t FROM ${table} t ${hint} WHERE (${names(columns)}) IN`;
    return this.#write(columns, rows, "),(", (tuples) => `${start} ((${tuples}))`);
  }

  close(): void {
    // Saying goodbye, if it can go out at once, keeps a warning out of the server's log.
    if (this.alive) this.driver.end(() => {});
    this.alive = false;
    this.driver.destroy();
  }

  /** The text grows by appending, which takes a third less time than joining lists does. */
  async #write(
    columns: Column[],
    rows: Values[],
    betweenRows: string,
    sql: (tuples: string) => string,
  ): Promise<void> {
    let tuples = "";
    let count = 0;
    for (const [index, row] of rows.entries()) {
      if (count++ > 0) tuples += betweenRows;
      for (let i = 0; i < row.length; i++) {
        if (i > 0) tuples += ",";
        tuples += literal(columns[i].type === "id" ? { id: String(row[i]) } : row[i]);
      }
      const fits = tuples.length < STATEMENT.characters && count < STATEMENT.rows;
      if (fits && index < rows.length - 1) continue;
      const result = await this.#send(sql(tuples)) as mysql2.ResultSetHeader;
      if (result.warningStatus > 0) await this.#refuseIfAltered();
      tuples = "";
      count = 0;
    }
  }

  async #refuseIfAltered(): Promise<void> {
    for (const [, errno, message] of await this.query("SHOW WARNINGS")) {
      if (ALTERED.includes(Number(errno))) throw Object.assign(new Error(`${message}`), { errno });
    }
  }

  #send(sql: string): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.driver.query(sql, (error, result) => error ? reject(error) : resolve(result));
    });
  }
}
