/** Looks at the disk under a database. */
import { existsSync, realpathSync, rmSync, statfsSync, statSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { dirname, resolve } from "node:path";
import { isLoopback } from "../../lib/address.ts";
import { messageOf } from "../../lib/errors.ts";
import type { Database } from "../database.ts";
import { SIDE_FILES } from "../sql/sqlite_file.ts";

/** SQLite's log grows to 16 MiB before it is written back, and the file then grows too. */
const LEAST_ROOM_MIB = 50;
/** Linux gives SD cards and eMMC this major device number. */
const SD_CARD = 179;

/** The path or, if that does not exist yet, the nearest folder above it that does. */
function nearest(path: string): string {
  const whole = resolve(path);
  return existsSync(whole) || dirname(whole) === whole ? whole : nearest(dirname(whole));
}

/** Empty if there is room enough for a SQLite file at this path to grow. */
export function lackOfRoom(path: string): string[] {
  const { bavail, bsize } = statfsSync(nearest(path));
  const mib = Math.floor(bavail * bsize / 2 ** 20);
  if (mib >= LEAST_ROOM_MIB) return [];
  return [`the disk of ${resolve(path)} has only ${mib} MiB free; make room for ${LEAST_ROOM_MIB}`];
}

/** Why SQLite cannot keep a file at this path, found by trying it beside. Undefined if it can. */
export function unfitFolder(path: string): string | undefined {
  const folder = existsSync(path) ? dirname(realpathSync(path)) : nearest(dirname(resolve(path)));
  let trial: string;
  try {
    trial = Deno.makeTempFileSync({ dir: folder, prefix: ".trial-" });
  } catch (error) {
    const cause = messageOf(error).replace(/ \(os error.*/s, "");
    return `this user cannot write in ${folder} (${cause}); give the folder to the worker's user`;
  }
  try {
    using database = new DatabaseSync(trial);
    database.exec("PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; COMMIT");
  } catch (error) {
    return `SQLite does not work in ${folder} (${messageOf(error)}); if that is a network share, ` +
      "which may refuse locks, use a local disk";
  } finally {
    for (const end of ["", ...SIDE_FILES]) rmSync(trial + end, { force: true });
  }
}

/** Where a server on this machine keeps its files is a guess. */
export function isOnSdCard(database: Database, stat = statSync): boolean {
  if (database.kind === "memory") return false;
  if ("url" in database && !isLoopback(database.url.hostname || "localhost")) return false;
  const { dev } = stat(nearest("url" in database ? "/var/lib" : database.path));
  return (Number(dev) >> 8 & 0xfff) === SD_CARD;
}
