/**
 * Puts a registry file in place of the live SQLite file. It is not migrated, so that it also
 * serves to go back to the release that wrote it.
 */
import { existsSync, realpathSync, renameSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { backup, DatabaseSync } from "node:sqlite";
import { systemClock } from "../../lib/clock.ts";
import { isBusy } from "../sql/sqlite.ts";
import { create, createFolder, SqliteFile } from "../sql/sqlite_file.ts";
import { datedName, replaceFile, SIDE_FILES } from "./staging.ts";

/** Gives the new name of the file that was there, if there was one. */
export async function restoreFile(from: string, given: string): Promise<string | undefined> {
  const live = existsSync(given) ? realpathSync(given) : resolve(given);
  createFolder(dirname(live));
  // Closed only once the files have moved. Before that, closing would write the log into them.
  using present = lockAlone(live);
  return await replaceFile(live, {
    async fill(path): Promise<void> {
      using source = new SqliteFile(from, true).open();
      create(path, (file) => Deno.writeFileSync(file, new Uint8Array()));
      await backup(source, path);
      if (present) carryOverTold(present, path);
    },
    makeWay: () => setAside(live),
  });
}

/** Throws if another program has the file open. Undefined if there is no database to open. */
function lockAlone(path: string): DatabaseSync | undefined {
  if (!statSync(path, { throwIfNoEntry: false })?.size) return undefined;
  const database = new DatabaseSync(path, { timeout: 2000 });
  try {
    // Prepared, because the errors of `exec` carry no code.
    for (const sql of ["PRAGMA locking_mode = EXCLUSIVE", "BEGIN EXCLUSIVE", "COMMIT"]) {
      database.prepare(sql).run();
    }
  } catch (cause) {
    // Any other failure is damage, and a worker does not keep a damaged file open.
    if (!isBusy(cause)) return database;
    database.close();
    throw new Error(`${path} is in use; stop the worker first, and start it afterwards`, { cause });
  }
  return database;
}

/** The receiver of notifications still knows what it was told, whatever the backup says. */
function carryOverTold(present: DatabaseSync, path: string): void {
  using restored = new DatabaseSync(path);
  try {
    const told = present.prepare("SELECT id, certain, device FROM discovery_notified").all();
    const insert = restored.prepare(
      "INSERT INTO discovery_notified VALUES (:id, :certain, :device)",
    );
    restored.exec("BEGIN; DELETE FROM discovery_notified");
    for (const row of told) insert.run(row);
    restored.exec("COMMIT");
  } catch {
    // One of the files is damaged, or older than that table. Lost devices are then told again.
  }
}

function setAside(live: string): string | undefined {
  const ends = [...SIDE_FILES, ""].filter((end) => existsSync(live + end));
  if (ends.length === 0) return undefined;
  const aside = datedName(live, "before-restore-", new Date(systemClock.wall()));
  for (const end of ends) renameSync(live + end, aside + end);
  return aside;
}
