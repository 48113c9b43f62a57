/**
 * A worker claims its SQLite file with a lock on another file beside it. SQLite's own locks do not
 * show a worker whose file is damaged, since it cannot keep that open.
 */
import { existsSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { createFile, modeOf } from "../sql/sqlite_file.ts";

function claimFile(path: string): string {
  return `${existsSync(path) ? realpathSync(path) : resolve(path)}-worker`;
}

/** Lasts until it is closed, or the program ends. */
export function claim(path: string): Deno.FsFile | undefined {
  try {
    createFile(claimFile(path));
    const file = Deno.openSync(claimFile(path));
    file.lockSync(false);
    // Only its owner may do this, which is no reason to go without the lock.
    Deno.chmod(claimFile(path), modeOf(path)).catch(() => {});
    return file;
  } catch {
    // Where this fails the database does too, and says why.
  }
}

export function isClaimed(path: string): boolean {
  if (!existsSync(claimFile(path))) return false;
  using file = Deno.openSync(claimFile(path));
  return !file.tryLockSync(true);
}
