/** Makes a SQLite file beside the one that it will replace, which stays whole until then. */
import {
  chmodSync,
  chownSync,
  copyFileSync,
  existsSync,
  linkSync,
  renameSync,
  rmSync,
  statSync,
} from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { dirname, extname } from "node:path";
import { DatabaseSync } from "node:sqlite";
import {
  findDamage,
  mountedAlone,
  PRIVATE,
  SIDE_FILES,
  temporaryFolder,
} from "../sql/sqlite_file.ts";
import { unfitFolder } from "./disk.ts";

export interface Steps<T> {
  /** Writes a database at this path. */
  fill(path: string): Promise<void>;
  /** Runs once that has passed its check, just before it takes the file's place. */
  makeWay(path: string): T;
  /** From the old file's permissions to the new one's. Unset, they stay. */
  modeAfter?(old: number): number;
}

export async function replaceFile<T>(
  file: string,
  { fill, makeWay, modeAfter }: Steps<T>,
): Promise<T> {
  const misplaced = mountedAlone(file);
  if (misplaced) throw new Error(misplaced);
  using folder = await Deno.open(dirname(file)).catch(() => undefined);
  // Runs take turns, so that one name serves all, and the next run clears up after a killed one.
  await folder?.lock(true).catch(() => {});
  const partial = `${file}.partial`;
  const clear = (): void => {
    for (const end of ["", ...SIDE_FILES]) rmSync(partial + end, { force: true });
  };
  try {
    clear();
    // A network share may refuse the locks that SQLite needs, and still take a finished file.
    const built = unfitFolder(partial)
      ? `${temporaryFolder("to build the file in")}/new.db`
      : partial;
    await fill(built);
    seal(built);
    if (built !== partial) await copyWhole(built, partial);
    inherit(partial, file, modeAfter);
    const result = makeWay(built);
    renameSync(partial, file);
    await folder?.sync().catch(() => {});
    return result;
  } finally {
    clear();
  }
}

async function copyWhole(from: string, to: string): Promise<void> {
  const bytes = await Deno.readFile(from);
  await writeFile(to, bytes, { flush: true, mode: PRIVATE });
  if (!(await readFile(to)).equals(bytes)) throw new Error(`${to} did not read back as written`);
}

function seal(path: string): void {
  using database = new DatabaseSync(path);
  // Without a log it is one file, which can be read from anywhere.
  database.exec("PRAGMA journal_mode = DELETE");
  const damage = findDamage(database.prepare("PRAGMA integrity_check(1)").all());
  if (damage) throw new Error(`${path} failed its check: ${damage}`);
}

/** Gives `path` the owner and the permissions of `old`, if that exists. */
function inherit(path: string, old: string, modeAfter = (mode: number): number => mode): void {
  const was = statSync(old, { throwIfNoEntry: false });
  if (!was) return;
  const is = statSync(path);
  if (is.mode !== modeAfter(was.mode)) chmodSync(path, modeAfter(was.mode));
  try {
    if (is.uid !== was.uid || is.gid !== was.gid) chownSync(path, was.uid, was.gid);
  } catch (cause) {
    // A group that we are not in cannot be kept, but that is no reason to go without the file.
    if (is.uid === was.uid) return;
    throw new Error(`${old} belongs to another user; run this as that user, or with sudo`, {
      cause,
    });
  }
}

/** A name beside `file` that nothing has, such as `discovery-2026-01-31T2100Z.db`. */
export function datedName(file: string, label: string, time: Date): string {
  const ending = extname(file);
  const stamp = `${time.toISOString().slice(0, 16).replace(":", "")}Z`;
  const start = `${file.slice(0, file.length - ending.length)}-${label}${stamp}`;
  for (let number = 1;; number++) {
    const name = `${start}${number > 1 ? `-${number}` : ""}${ending}`;
    if (!["", ...SIDE_FILES].some((end) => existsSync(name + end))) return name;
  }
}

/** Gives the file a second name. Unlike a rename, this leaves no moment in which it is missing. */
export function duplicate(file: string, name: string): void {
  try {
    linkSync(file, name);
  } catch {
    // Not every file system has links.
    copyFileSync(file, name);
  }
}
