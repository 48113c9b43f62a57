/**
 * Puts a registry file in place of the live SQLite file. It is not migrated, so that it also
 * serves to go back to the release that wrote it.
 */
import { existsSync, realpathSync, rmSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { backup, DatabaseSync } from "node:sqlite";
import { carryOver } from "../../fleet/carry_over.ts";
import type { WallTime } from "../../lib/clock.ts";
import { isBusy, isDamage, sqlite } from "../sql/sqlite.ts";
import { createFile, createFolder, SIDE_FILES, SqliteFile } from "../sql/sqlite_file.ts";
import { SqlStore } from "../sql/store.ts";
import { isClaimed } from "./claim.ts";
import { datedName, duplicate, replaceFile } from "./staging.ts";

export interface Restored {
  /** The new name of the file that was there, if there was one. */
  aside: string | undefined;
  /** Why not all of that file could be read, if so. */
  unread: unknown;
}

export async function restoreFile(from: string, given: string, now: WallTime): Promise<Restored> {
  const live = existsSync(given) ? realpathSync(given) : resolve(given);
  createFolder(dirname(live));
  if (isClaimed(live)) throw inUse(live);
  let unread: unknown;
  const aside = await replaceFile(live, {
    async fill(path): Promise<void> {
      using source = new SqliteFile(from, true).open();
      createFile(path);
      await backup(source, path);
      unread = await bringUpToDate(path, live, now);
    },
    makeWay(): string | undefined {
      closeLog(live);
      return setAside(live, now);
    },
  });
  return { aside, unread };
}

async function bringUpToDate(path: string, live: string, now: WallTime): Promise<unknown> {
  const restored = new SqlStore(sqlite({ kind: "sqlite", path }), true);
  const present = new SqlStore(sqlite({ kind: "sqlite", path: live }, true), true);
  try {
    await restored.prepare();
    if (!statSync(live, { throwIfNoEntry: false })?.size) {
      return await carryOver(undefined, restored, now);
    }
    const failure = await present.prepare().then(() => undefined, (error) => error);
    return await carryOver(failure ? undefined : present, restored, now) ?? failure;
  } finally {
    await present.close();
    await restored.close();
  }
}

/** Writes the log into the file, which is then whole alone. Throws if a program has it open. */
function closeLog(path: string): void {
  if (!statSync(path, { throwIfNoEntry: false })?.size) return;
  using database = new DatabaseSync(path, { timeout: 2000 });
  try {
    // Prepared, because the errors of `exec` carry no code.
    for (const sql of ["PRAGMA locking_mode = EXCLUSIVE", "BEGIN EXCLUSIVE", "COMMIT"]) {
      database.prepare(sql).run();
    }
  } catch (cause) {
    if (isDamage(cause)) return;
    throw isBusy(cause) ? inUse(path) : cause;
  }
}

function inUse(path: string): Error {
  return new Error(`${path} is in use; stop the worker first, and start it afterwards`);
}

/** The live file keeps its name too, until the new one takes that in one step. */
function setAside(live: string, now: WallTime): string | undefined {
  const ends = ["", ...SIDE_FILES].filter((end) => existsSync(live + end));
  if (ends.length === 0) return undefined;
  const aside = datedName(live, "before-restore-", new Date(now));
  for (const end of ends) duplicate(live + end, aside + end);
  for (const end of SIDE_FILES) rmSync(live + end, { force: true });
  return aside;
}
