/** All that differs between SQL databases. */
import { messageOf } from "../../lib/errors.ts";
import { Damaged } from "../../registry/errors.ts";

/** A parameter. Ids are marked because MySQL binds them as bytes; a list is always of ids. */
export type Param = string | number | { id: string } | string[];
export type Row = unknown[];
export type Values = (string | number)[];

export interface Column {
  name: string;
  type: "id" | "text" | "number";
}

export interface Connection {
  /** False once the server has dropped it, or its file is gone. */
  readonly alive: boolean;
  /** Parameters are written `?`. Rows come as arrays. */
  query(sql: string, params?: Param[]): Promise<Row[]>;
  /** Names a table in a statement that locks rows by this key, so that it locks no others. */
  keyed(table: string, key: string): Promise<string>;
  insert(table: string, columns: Column[], rows: Values[]): Promise<void>;
  /** The first column is the key. */
  update(table: string, columns: Column[], rows: Values[]): Promise<void>;
  /** Deletes the rows that match in all the columns. */
  remove(table: string, columns: Column[], rows: Values[]): Promise<void>;
  /** Rolls back what is open. Never waits for the server, which may be frozen. */
  close(): void;
}

/** `done` is a column or an index that a migration would add, and that is there already. */
type ErrorKind = "refusal" | "locked" | "exhausted" | "damaged" | "denied" | "done";

/** The statements that give this account the right to create tables, and to use their rows. */
export type Grants = Record<"tables" | "rows", string>;

export interface Dialect {
  connect(isForWrites: boolean): Promise<Connection>;
  /** Every connection is the same one, so its users must take turns. */
  oneConnection?: boolean;
  /** Its statements run in our own thread, where a long one keeps all else waiting. */
  inProcess?: boolean;
  /** What an error is known to mean. No list is complete; the rest is judged by how it recurs. */
  classify(error: unknown): ErrorKind | undefined;

  /** Hears of an error that is classified as damage. Gives the error to throw. */
  damaged(cause: unknown): Damaged;
  /** See `Store.verify`. */
  verify?(connection: Connection, depth: "quick" | "full"): Promise<void>;
  /** See `Store.identity`. */
  identity(connection: Connection): Promise<string>;

  /** For a database that has accounts. */
  grants?(connection: Connection): Promise<Grants>;
  /** See `foreign_keys.ts`. */
  foreignKeys: string;
  /** For a database where that list cannot tell. */
  mayRead?(connection: Connection, key: { quoted: string; columns: string[][] }): Promise<boolean>;
  /** Where that list may lack some, in words. */
  unseenKeys?(connection: Connection): Promise<string | undefined>;
  /** The table whose foreign key has forbidden a delete, if that is what the error says. */
  forbiddingTable(error: unknown): string | undefined;

  /** Starts a transaction that sees what is committed before its first lock, and waits for none. */
  begin: string[];
  /** Starts a read-only transaction in which all statements see the same moment. */
  beginSnapshot: string[];
  /** Runs a query outside a transaction, for a database on which that takes more than sending it. */
  queryAlone?(connection: Connection, sql: string, params: Param[]): Promise<Row[]>;
  /** Ends a SELECT whose rows must stay locked. */
  forUpdate: string;
  /** The same, and no row of another table can then begin to refer to them. */
  forDelete: string;
  /** Keeps new foreign keys off the table until the transaction ends, where that lock does not. */
  keepKeysOff?(table: string): string;
  /** Ends a SELECT that must see all that is committed, whatever the transaction has seen before. */
  freshly: string;
  /** Starts a DELETE, before the table as {@link Connection.keyed} names it. */
  deleteFrom(table: string): string;
  /** Follows a column that must be in the list of ids given as a parameter. */
  inIds: string;
  /** Selects an id column as text, in lower case and with its dashes. */
  readId(column: string): string;
  /** Selects a text column so that it can share a UNION with any other. */
  readText(column: string): string;
  /** Follows a text that is to be compared letter for letter. */
  exactly: string;
  /** The database's own clock, in milliseconds since 1970. */
  now: string;
  /** 1 on a server that takes no writes, else 0. */
  isReadOnly: string;

  /** Numbered from 1. Where they do not run in one transaction, a statement may be run twice. */
  migrations: string[];
  /** Starts the transaction in which tables are created. */
  beginMigration: string[];
  /** Ends that transaction's work, given the tables that it has created. */
  afterCreating?(connection: Connection, tables: string[]): Promise<void>;
  /** Undoes what `beginMigration` has set for the whole session. */
  afterMigration?: string;
  /** Checks what only this kind of database can have wrong. Gives warnings, or throws. */
  inspect(connection: Connection): Promise<string[]>;
  /** For `doctor`: who else may use the tables, and should not. */
  exposures?(connection: Connection): Promise<string[]>;
  /** Selects name and type of each column of the table given as a parameter. */
  columnsOf: string;
  /** What {@link columnsOf} must report for an id. */
  idType: RegExp;
}

/** A statement that takes longer is given up, with its connection. */
export const DEADLINE_MS = 10_000;
/** A server that waits for a lock may not notice that, so it is told to give up just after us. */
export const SERVER_DEADLINE_SECONDS = DEADLINE_MS / 1000 + 1;

/** Adds the cure to a failed connection's error, if a certificate was the cause. */
export function withTlsCure(error: unknown, cure: string): unknown {
  const message = messageOf(error);
  if (!/certificate|altnames/i.test(message)) return error;
  return new Error(`${message.split(";")[0]}. ${cure}`, { cause: error });
}

export function damagedServer(cause: unknown): Damaged {
  const cure = "repair the server's tables, or restore a backup into a new database";
  return new Damaged(`the database is damaged (${messageOf(cause)}); ${cure}`, { cause });
}

export function kindOf<Code>(
  codes: Partial<Record<ErrorKind, Code[]>>,
  code: Code | undefined,
): ErrorKind | undefined {
  if (code === undefined) return undefined;
  return (Object.keys(codes) as ErrorKind[]).find((kind) => codes[kind]?.includes(code));
}

/** For a driver that takes an id as text. */
export function plainValue(param: Param): string | number | string[] {
  return typeof param === "object" && "id" in param ? param.id : param;
}

export function names(columns: Column[]): string {
  return columns.map(({ name }) => name).join(", ");
}

/** An error leaves the transaction open, for `SerialConnection` to end. */
export async function inTransaction<T>(
  connection: Connection,
  begin: string[],
  work: () => Promise<T>,
): Promise<T> {
  for (const sql of begin) await connection.query(sql);
  const result = await work();
  await connection.query("COMMIT");
  return result;
}

/** Replaces each `?` that is not in quotes: another program's table may have one in its name. */
export function fillPlaceholders(sql: string, fill: (index: number) => string): string {
  let next = 0;
  return sql.replace(/'[^']*'|"[^"]*"|`[^`]*`|\?/g, (part) => part === "?" ? fill(next++) : part);
}
