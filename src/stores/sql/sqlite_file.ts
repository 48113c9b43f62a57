/** The file under a SQLite store. */
import { existsSync, lchownSync, mkdirSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { DatabaseSync } from "node:sqlite";

export class SqliteFile {
  #opened = false;

  constructor(readonly path: string, readonly readOnly: boolean) {}

  /** Creates the file only the first time: later, an empty one would hide a loss. */
  open(): DatabaseSync {
    const { path } = this;
    if ((this.#opened || this.readOnly) && !existsSync(path)) {
      throw new Error(
        `the file ${resolve(path)} is gone; put it back, or restart to begin a new registry`,
      );
    }
    if (this.readOnly) return this.#openToLook();
    create(resolve(path), (file) => new DatabaseSync(file).close());
    this.#opened = true;
    return new DatabaseSync(path);
  }

  /** Changes when the file is deleted or replaced. */
  inode(): string | undefined {
    const found = statSync(this.path, { throwIfNoEntry: false });
    return found && `${found.dev} ${found.ino}`;
  }

  /** Leaves the folder as it is. A reader needs `-wal` and `-shm` files, and cannot remove them. */
  #openToLook(): DatabaseSync {
    const { path } = this;
    if (existsSync(`${path}-wal`)) return new DatabaseSync(path, { readOnly: true });
    try {
      Deno.openSync(path, { write: true }).close();
      const database = new DatabaseSync(path, { timeout: 1000 });
      database.exec("PRAGMA schema_version");
      return database;
    } catch {
      // With no `-wal` the file is whole. Deno cannot open it as immutable, so a copy is read.
      const folder = Deno.makeTempDirSync();
      addEventListener("unload", () => Deno.removeSync(folder, { recursive: true }));
      Deno.copyFileSync(path, `${folder}/copy.db`);
      return new DatabaseSync(`${folder}/copy.db`);
    }
  }
}

/** What root creates goes to the folder's owner, or the service could not open it. */
function create(path: string, make: (path: string) => void): void {
  const folder = dirname(path);
  if (existsSync(path) || folder === path) return;
  create(folder, (path) => mkdirSync(path, { recursive: true }));
  make(path);
  const { uid, gid } = statSync(folder);
  if (uid !== 0 && statSync(path).uid === 0) lchownSync(path, uid, gid);
}
