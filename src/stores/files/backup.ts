/** Puts a new backup in place of an old one, without ever destroying what may be needed. */
import { existsSync, lstatSync, realpathSync, statSync } from "node:fs";
import type { DatabaseSync } from "node:sqlite";
import { dirname, resolve } from "node:path";
import { messageOf } from "../../lib/errors.ts";
import { isDamage } from "../sql/sqlite.ts";
import { SIDE_FILES, SqliteFile } from "../sql/sqlite_file.ts";
import { datedName, duplicate, replaceFile } from "./staging.ts";

/** The old backup, where it was not replaced but renamed. */
export interface KeptBackup {
  file: string;
  why: string;
}

/** `fill` writes a registry at the path that it is given. `live` is never replaced. */
export async function writeBackup(
  given: string,
  live: string | undefined,
  fill: (path: string) => Promise<void>,
): Promise<KeptBackup | undefined> {
  const file = replaceable(resolve(given), live);
  return await replaceFile(file, {
    fill,
    makeWay: (fresh) => keepIfNeeded(file, fresh),
    modeAfter,
  });
}

/** One that is open to a group is so on purpose. One that is open to all was made so by default. */
function modeAfter(old: number): number {
  return (old & 0o007) === 0 ? old : old & ~0o077;
}

/** Gives the path with links resolved. Throws unless it is new, empty or a registry not in use. */
function replaceable(path: string, live: string | undefined): string {
  if (!existsSync(dirname(path))) throw new Error(`the folder ${dirname(path)} does not exist`);
  const old = statSync(path, { throwIfNoEntry: false });
  if (!old && lstatSync(path, { throwIfNoEntry: false })) {
    throw new Error(`${path} is a link to a file that does not exist; is its disk mounted?`);
  }
  const file = old ? realpathSync(path) : path;
  if (old && !old.isFile()) throw new Error(`${file} is not a file; name one, such as backup.db`);
  const liveFiles = live ? ["", ...SIDE_FILES].map((end) => realpathSync(live) + end) : [];
  // The log of the old file would be replayed into the new one.
  const log = statSync(`${file}-wal`, { throwIfNoEntry: false });
  if (log?.size || liveFiles.includes(file)) {
    throw new Error(`${file} belongs to a database that is in use; name another file`);
  }
  if (old?.size && !isRegistry(file)) {
    throw new Error(
      `${file} is not a registry that can be read; move it away, or name another file`,
    );
  }
  return file;
}

/** Undefined if the file is damaged, or no SQLite file. Any other trouble is thrown as it is. */
function ask<T>(path: string, question: (database: DatabaseSync) => T): T | undefined {
  try {
    using database = new SqliteFile(path, true).open();
    return question(database);
  } catch (cause) {
    if (isDamage(cause)) return undefined;
    throw new Error(`cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** Whether it is a SQLite file that some release of ours has made or migrated. */
export function isRegistry(path: string): boolean {
  const sql = "SELECT 1 FROM sqlite_schema WHERE name = 'discovery_migrations'";
  return ask(path, (database) => database.prepare(sql).get()) !== undefined;
}

/** From each device's id to its first-seen, or null. */
function devicesIn(path: string): Map<unknown, unknown> | undefined {
  const sql = "SELECT id, first_seen FROM devices LEFT JOIN discovery_devices USING (id)";
  const rows = ask(path, (database) => database.prepare(sql).all());
  return rows && new Map(rows.map(({ id, first_seen }) => [id, first_seen]));
}

/**
 * A registry that has lost most of its devices may have been wiped by accident. One that has
 * announced itself again since is as good as lost: its pins, timeout and history are gone.
 */
function keepIfNeeded(file: string, fresh: string): KeptBackup | undefined {
  const old = statSync(file, { throwIfNoEntry: false });
  if (!old?.size) return undefined;
  const had = devicesIn(file);
  const has = devicesIn(fresh);
  const gone =
    [...had ?? []].filter(([id, firstSeen]) =>
      !has?.has(id) || (firstSeen !== null && has.get(id) !== firstSeen)
    ).length;
  if (had && gone <= had.size / 2) return undefined;
  const kept = datedName(file, "", old.mtime);
  duplicate(file, kept);
  const why = had
    ? `the new one lacks ${gone} of its ${had.size} device(s), or has them as new ones`
    : "it is damaged";
  return { file: kept, why };
}
