/** Puts a new backup in place of an old one, without ever destroying what may be needed. */
import { existsSync, lstatSync, realpathSync, renameSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { SqliteFile } from "../sql/sqlite_file.ts";
import { datedName, replaceFile, SIDE_FILES } from "./staging.ts";

/** The old backup, where it was not replaced but renamed. */
export interface Kept {
  file: string;
  why: string;
}

/** `fill` writes a registry at the path that it is given. `live` is never replaced. */
export async function writeBackup(
  given: string,
  live: string | undefined,
  fill: (path: string) => Promise<void>,
): Promise<Kept | undefined> {
  const file = replaceable(resolve(given), live);
  return await replaceFile(file, { fill, makeWay: (fresh) => keepIfNeeded(file, fresh) });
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

/** The first column of the answer; undefined if the file cannot give one. */
function column(path: string, sql: string): unknown[] | undefined {
  try {
    using database = new SqliteFile(path, true).open();
    return database.prepare(sql).all().map((row) => Object.values(row)[0]);
  } catch {
    return undefined;
  }
}

/** Whether it is a SQLite file that some release of ours has made or migrated. */
export function isRegistry(path: string): boolean {
  return column(path, "SELECT 1 FROM sqlite_schema WHERE name = 'discovery_migrations'")?.length ===
    1;
}

/** A registry that has lost most of its devices may have been wiped by accident. */
function keepIfNeeded(file: string, fresh: string): Kept | undefined {
  const old = statSync(file, { throwIfNoEntry: false });
  if (!old?.size) return undefined;
  const had = column(file, "SELECT id FROM devices");
  const has = new Set(column(fresh, "SELECT id FROM devices"));
  const gone = had?.filter((id) => !has.has(id)).length ?? 0;
  if (had && gone <= had.length / 2) return undefined;
  const kept = datedName(file, "", old.mtime);
  renameSync(file, kept);
  const why = had
    ? `the new one lacks ${gone} of its ${had.length} device(s)`
    : "it cannot be read";
  return { file: kept, why };
}
