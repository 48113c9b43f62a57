/** Puts a new SQLite file in place of an old one, which stays whole until then. */
import { chmodSync, existsSync, realpathSync, renameSync, rmSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { DatabaseSync } from "node:sqlite";

/** `fill` writes a database at the path that it is given. `live` is never replaced. */
export async function replaceFile<T>(
  given: string,
  live: string | undefined,
  fill: (path: string) => Promise<T>,
): Promise<T> {
  const old = statSync(given, { throwIfNoEntry: false });
  const file = old ? realpathSync(given) : resolve(given);
  if (old && !old.isFile()) throw new Error(`${file} is not a file; name one, such as backup.db`);
  if (!existsSync(dirname(file))) throw new Error(`the folder ${dirname(file)} does not exist`);
  const own = live && realpathSync(live);
  // The log of the old file would be replayed into the new one.
  const log = statSync(`${file}-wal`, { throwIfNoEntry: false });
  if (log?.size || own && [own, `${own}-wal`, `${own}-shm`].includes(file)) {
    throw new Error(`${file} belongs to a database that is in use; name another file`);
  }
  using folder = await Deno.open(dirname(file)).catch(() => undefined);
  // Runs take turns, so that one name serves all, and the next run clears up after a killed one.
  await folder?.lock(true).catch(() => {});
  const partial = `${file}.partial`;
  const clear = (): void => {
    for (const end of ["", "-wal", "-shm", "-journal"]) rmSync(partial + end, { force: true });
  };
  try {
    clear();
    const result = await fill(partial);
    const database = new DatabaseSync(partial);
    // Without a log it is one file, which can be read from anywhere.
    database.exec("PRAGMA journal_mode = DELETE");
    const [verdict] = Object.values(database.prepare("PRAGMA integrity_check").get()!);
    database.close();
    if (verdict !== "ok") throw new Error(`${partial} failed its check: ${verdict}`);
    if (old) chmodSync(partial, old.mode);
    renameSync(partial, file);
    await folder?.sync().catch(() => {});
    return result;
  } finally {
    clear();
  }
}
