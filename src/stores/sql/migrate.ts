/** Brings a database to this release's schema, or says why it cannot be used. */
import { msSince, systemClock } from "../../lib/clock.ts";
import { formatDuration } from "../../lib/duration.ts";
import { messageOf } from "../../lib/errors.ts";
import { Locked, Unusable } from "../../registry/errors.ts";
import { type Connection, type Dialect, inTransaction, names } from "./dialect.ts";
import { Denied } from "./rights.ts";
import { BACKED_UP, isOurs, type Missing, type Table, TABLE_NAMES, TABLES } from "./tables.ts";
import { getLogger } from "@logtape/logtape";

export const NEWEST_VERSION = "SELECT MAX(version) FROM discovery_migrations";

const log = getLogger("discovery");

const WAIT_TO_TELL_MS = { first: 3000, then: 30_000 };

/** An index on a large table takes as long as it takes. Cut short, it would only begin again. */
interface Patience {
  unhurried: Connection;
  onWait(words: string): void;
}

/** Runs no DDL when the schema is current, so it works for an account that may not create tables. */
export async function migrate(
  connection: Connection,
  dialect: Dialect,
  patience: Patience,
): Promise<string[]> {
  const look = <T>(work: () => Promise<T>): Promise<T> =>
    inTransaction(connection, dialect.beginSnapshot, work);
  // Checked first, so that a database we cannot use is left as we found it.
  const warnings = await look(() => dialect.inspect(connection));
  let { version, missing } = await look(() => survey(connection, dialect));
  if (version < dialect.migrations.length) {
    if (version > 0) {
      log.info("migrating from schema {version}, which may take a while in a large registry", {
        version,
      });
    }
    const { beginMigration, afterMigration } = dialect;
    const reset = async (): Promise<void> => {
      if (afterMigration) await connection.query(afterMigration);
    };
    try {
      await inTransaction(
        patience.unhurried,
        beginMigration,
        () => apply(connection, dialect, patience),
      );
    } catch (error) {
      await reset().catch(() => {});
      throw explained(error, dialect);
    }
    await reset();
    ({ missing } = await look(() => survey(connection, dialect)));
  }
  if (missing.tables.length === 0) return warnings;
  throw new Denied(
    `table ${missing.tables[0]} is missing, or this account has no right to it`,
    "rows",
  );
}

/** Writes nothing. Throws {@link Unusable} for a newer schema, or a table that we cannot use. */
export async function survey(
  connection: Connection,
  dialect: Dialect,
): Promise<{ version: number; missing: Missing }> {
  const version = await versionOf(connection, dialect);
  const missing: Missing = { tables: [], columns: {} };
  for (const table of TABLE_NAMES) {
    const types = await columnTypes(connection, dialect, table);
    if (types.size === 0) {
      missing.tables.push(table);
      continue;
    }
    const absent = TABLES[table].map(({ name }) => name).filter((name) => !types.has(name));
    const problems = wrongIdTypes(dialect, table, types);
    const migrationMayAdd = isOurs(table) && version < dialect.migrations.length;
    if (migrationMayAdd) missing.columns[table] = absent;
    else problems.push(...absent.map((name) => `table ${table} lacks the column ${name}`));
    if (problems.length > 0) throw new Unusable(problems.join("; "));
  }
  return { version, missing };
}

/** Throws unless a table that we cannot see is really not there, and need not be. */
export async function requireAbsent(
  connection: Connection,
  dialect: Dialect,
  table: Table,
  version: number,
): Promise<void> {
  const since = BACKED_UP[table];
  if (since === undefined) return;
  // MySQL hides what an account has no right to, the record of migrations included.
  const isDenied = (): Promise<boolean> =>
    connection.query(`SELECT 1 FROM ${table} WHERE 1 = 0`)
      .then(() => false, (error) => dialect.classify(error) === "denied");
  const isTooOld = version < since && (version > 0 || !await isDenied());
  if (isTooOld) return;
  throw new Error(`cannot read the table ${table}: it is gone, or this account needs SELECT on it`);
}

/** Throws if the table could not be written. Touches no row. */
export async function tryWrites(
  connection: Connection,
  dialect: Dialect,
  table: Table,
): Promise<void> {
  const all = names(TABLES[table]);
  const { name } = TABLES[table][0];
  const writes = [
    `INSERT INTO ${table} (${all}) SELECT ${all} FROM ${table}`,
    `UPDATE ${table} SET ${name} = ${name}`,
    `DELETE FROM ${table}`,
  ].map((sql) => `${sql} WHERE 1 = 0`);
  for (const sql of [...dialect.begin, ...writes, "ROLLBACK"]) await connection.query(sql);
}

function explained(cause: unknown, dialect: Dialect): unknown {
  if (cause instanceof Unusable) return cause;
  const kind = dialect.classify(cause);
  const message = `cannot create the tables: ${messageOf(cause)}`;
  // A name or a version that is taken means that another migrator was quicker.
  if (kind === "refusal" || kind === "locked") return new Locked(message, { cause });
  return kind === "denied"
    ? new Denied(message, "tables", { cause })
    : new Error(message, { cause });
}

async function exists(connection: Connection, dialect: Dialect, table: string): Promise<boolean> {
  return (await connection.query(dialect.columnsOf, [table])).length > 0;
}

async function versionOf(connection: Connection, dialect: Dialect): Promise<number> {
  if (!await exists(connection, dialect, "discovery_migrations")) return 0;
  return await recordedVersion(connection, dialect);
}

/** Throws {@link Unusable} for a newer schema than ours. */
async function recordedVersion(connection: Connection, dialect: Dialect): Promise<number> {
  const [[newest]] = await connection.query(NEWEST_VERSION);
  requireKnown(Number(newest), dialect);
  return Number(newest);
}

export function requireKnown(newest: number, dialect: Dialect): void {
  if (newest <= dialect.migrations.length) return;
  throw new Unusable(
    `the database was written by a newer release (schema ${newest}; this release knows ` +
      `${dialect.migrations.length}). Upgrade lambdaiot-discovery`,
  );
}

/**
 * Takes no lock, which some servers lack. A statement whose work is done already is passed over,
 * and a migration is recorded after its last one. So whoever is cut short, or loses a race, simply
 * starts again.
 */
async function apply(connection: Connection, dialect: Dialect, patience: Patience): Promise<void> {
  const created: string[] = [];
  const run = async (statement: string): Promise<void> => {
    // Postgres would look in one schema only, and hide a table in the next behind an empty one.
    const table = /CREATE TABLE IF NOT EXISTS (\w+)/.exec(statement)?.[1];
    if (table && await exists(connection, dialect, table)) return;
    if (table) created.push(table);
    const [, altered, column] = /ALTER TABLE (\w+) ADD COLUMN (\w+)/.exec(statement) ?? [];
    if (column && (await columnTypes(connection, dialect, altered)).has(column)) return;
    await runSlow(statement, patience).catch((error) => {
      if (dialect.classify(error) !== "done") throw error;
    });
  };
  await run(
    "CREATE TABLE IF NOT EXISTS discovery_migrations " +
      "(version INTEGER NOT NULL PRIMARY KEY, applied_at BIGINT NOT NULL)",
  );
  for (let done = await versionOf(connection, dialect); done < dialect.migrations.length; done++) {
    for (const statement of dialect.migrations[done].split(/;\s*$/m)) {
      if (statement.trim()) await run(statement);
    }
    await connection.query(
      "INSERT INTO discovery_migrations (version, applied_at) VALUES (?, ?)",
      [done + 1, systemClock.wall()],
    );
  }
  await dialect.afterCreating?.(connection, created);
}

async function runSlow(statement: string, { unhurried, onWait }: Patience): Promise<void> {
  const words = statement.replace(/^--.*/gm, "").replace(/\s+/g, " ").trim().split(" (")[0];
  const started = systemClock.monotonic();
  const tell = (): void => {
    const waited = formatDuration(msSince(started, systemClock));
    onWait(`the migration has waited ${waited} for the database to finish: ${words}`);
    timer = setTimeout(tell, WAIT_TO_TELL_MS.then);
  };
  let timer = setTimeout(tell, WAIT_TO_TELL_MS.first);
  try {
    await unhurried.query(statement);
  } finally {
    clearTimeout(timer);
  }
}

/** By the column's name. Empty if the table does not exist. */
async function columnTypes(
  connection: Connection,
  dialect: Dialect,
  table: string,
): Promise<Map<string, string>> {
  const rows = await connection.query(dialect.columnsOf, [table]);
  return new Map(rows.map(([name, type]) => [String(name).toLowerCase(), String(type)]));
}

function wrongIdTypes(dialect: Dialect, table: Table, types: Map<string, string>): string[] {
  return TABLES[table].flatMap(({ name, type }) => {
    const found = types.get(name);
    if (type !== "id" || found === undefined || dialect.idType.test(found)) return [];
    return [`column ${table}.${name} has the type ${found}, which cannot hold our ids`];
  });
}
