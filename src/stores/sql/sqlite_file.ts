/** The file under a SQLite store. */
import {
  existsSync,
  lchownSync,
  linkSync,
  mkdirSync,
  realpathSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, resolve } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { Damaged, Unusable } from "../../registry/errors.ts";

/** What SQLite may keep beside a database. They belong to it, and would corrupt any other. */
export const SIDE_FILES = ["-wal", "-shm", "-journal"];

/** From the rows of a check such as `PRAGMA integrity_check`; undefined if all is well. */
export function findDamage(rows: object[]): string | undefined {
  const verdict = String(Object.values(rows[0])[0]);
  return verdict === "ok" ? undefined : verdict.replace(/^\*\*\*.*\n/, "").split("\n")[0];
}

/** Undefined unless the file exists and is empty. */
export function emptiness(path: string): string | undefined {
  const found = statSync(path, { throwIfNoEntry: false });
  if (found?.size !== 0) return undefined;
  // Another process that starts beside us may have just created it.
  if (found.mtimeMs > performance.timeOrigin && found.mtimeMs <= systemClock.wall()) {
    return undefined;
  }
  return `the file ${resolve(path)} was found empty, as a power cut can leave it. ` +
    "If it held a registry, put your latest backup in its place with the restore command";
}

/** Undefined unless the file is a mount point. Its log would then lie on another disk. */
export function mountedAlone(given: string): string | undefined {
  if (!existsSync(given)) return undefined;
  const path = realpathSync(given);
  const link = `${path}-${crypto.randomUUID()}`;
  try {
    // No link leads from one mount to another, even on one disk.
    linkSync(path, link);
    rmSync(link);
  } catch (error) {
    if ((error as { code?: string }).code !== "EXDEV") return undefined;
    return `${path} is mounted alone, so the files that belong beside it would go with the ` +
      `container, and the latest changes with them. Mount its folder instead, at ${dirname(path)}`;
  }
}

export class SqliteFile {
  /** What was odd about it when it was first opened. */
  readonly warnings: string[] = [];
  #opened = false;
  #damage: { inode: string | undefined; error: Damaged } | undefined;

  constructor(readonly path: string, readonly readOnly: boolean) {}

  /** Creates the file only the first time: later, an empty one would hide a loss. */
  open(): DatabaseSync {
    const { path } = this;
    if ((this.#opened || this.readOnly) && !existsSync(path)) {
      throw new Error(
        `the file ${resolve(path)} is gone; put it back, or restart to begin a new registry`,
      );
    }
    if (this.damage) throw this.damage;
    if (this.readOnly) return this.#openToLook();
    const warning = this.#opened ? undefined : emptiness(path);
    if (warning) this.warnings.push(warning);
    const misplaced = this.#opened ? undefined : mountedAlone(path);
    if (misplaced) throw new Unusable(misplaced);
    createFile(resolve(path));
    this.#opened = true;
    return new DatabaseSync(path);
  }

  /**
   * Once damage is seen, the file is not opened again until it is replaced. Its sound parts would
   * go on taking messages, which a restore would then throw away.
   */
  get damage(): Damaged | undefined {
    const damage = this.#damage;
    return damage && damage.inode === this.inode() ? damage.error : undefined;
  }

  noteDamage(cause: unknown): Damaged {
    const cure = this.readOnly
      ? ""
      : "; stop the worker, and put a backup in its place with the restore command";
    const message = `the file ${resolve(this.path)} is damaged (${messageOf(cause)})${cure}`;
    const error = new Damaged(message, { cause });
    // A reader may go on with the parts that are sound.
    if (!this.readOnly) this.#damage = { inode: this.inode(), error };
    return error;
  }

  /** Changes when the file is deleted or replaced. */
  inode(): string | undefined {
    // This is asked before each use of the file, and Node's `statSync` takes three times as long.
    try {
      const { dev, ino } = Deno.statSync(this.path);
      return `${dev} ${ino}`;
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
  }

  /** Leaves the folder as it is. A reader needs `-wal` and `-shm` files, and cannot remove them. */
  #openToLook(): DatabaseSync {
    // The log lies beside the file itself, not beside a link to it.
    const path = realpathSync(this.path);
    if (existsSync(`${path}-wal`)) return new DatabaseSync(path, { readOnly: true });
    let database: DatabaseSync | undefined;
    try {
      const needsLog = usesLog(path);
      if (needsLog) Deno.openSync(path, { write: true }).close();
      database = new DatabaseSync(path, { timeout: 1000 });
      database.exec("PRAGMA schema_version");
      return database;
    } catch {
      // With no `-wal` the file is whole. Deno cannot open it as immutable, so a copy is read.
      database?.close();
      const copy = `${temporaryFolder(`to read ${path}`)}/copy.db`;
      Deno.copyFileSync(path, copy);
      return new DatabaseSync(copy);
    }
  }
}

/** A backup does not, so it can be read where nothing can be written. */
function usesLog(path: string): boolean {
  const [place, inWalMode] = [18, 2];
  const header = new Uint8Array(place + 1);
  using file = Deno.openSync(path);
  file.readSync(header);
  return header[place] === inWalMode;
}

/** It is removed when the program ends. */
export function temporaryFolder(purpose: string): string {
  try {
    const folder = Deno.makeTempDirSync();
    addEventListener("unload", () => Deno.removeSync(folder, { recursive: true }));
    return folder;
  } catch (cause) {
    const message = `cannot make a temporary folder ${purpose} (${messageOf(cause)}); ` +
      "set TMPDIR to a folder that can be written";
    throw new Error(message, { cause });
  }
}

export function createFolder(path: string): void {
  create(path, (folder) => mkdirSync(folder, { recursive: true }));
}

/** Of what holds the fleet's names and MACs. SQLite gives its side files the same. */
export const PRIVATE = 0o600;

/** Makes an empty file, unless there is one. */
export function createFile(path: string, mode = PRIVATE): void {
  create(path, (file) => writeFileSync(file, "", { flag: "a", mode }));
}

/** For the files that we keep beside a registry. */
export function modeOf(registry: string | undefined): number {
  return registry && existsSync(registry) ? statSync(registry).mode & 0o777 : PRIVATE;
}

/** What root creates goes to the folder's owner, or the service could not open it. */
export function create(path: string, make: (path: string) => void): void {
  const folder = dirname(path);
  if (existsSync(path) || folder === path) return;
  createFolder(folder);
  make(path);
  const { uid, gid } = statSync(folder);
  if (uid !== 0 && statSync(path).uid === 0) lchownSync(path, uid, gid);
}
