/** Commands that work on a whole database. */
import { database } from "../config/database_url.ts";
import { pemFile } from "../config/values.ts";
import { countByStatus, total } from "../fleet/census.ts";
import { CopyConflict, type CopyOptions, copyRegistry } from "../fleet/copy.ts";
import { systemClock } from "../lib/clock.ts";
import type { Store } from "../registry/store.ts";
import { type Database, describeDatabase } from "../stores/database.ts";
import {
  type Arguments,
  complain,
  option,
  print,
  report,
  settings,
  UsageError,
} from "./command.ts";
import { isSameRegistry, withStore } from "./with_store.ts";

export async function migrate(): Promise<number> {
  const { database } = settings();
  if (database.kind !== "memory") await withStore(database, "create", async () => {});
  print(`${describeDatabase(database)} is up to date`);
  return 0;
}

export async function copy(args: Arguments): Promise<number> {
  const { options } = args;
  const { database: from, databaseCa } = settings();
  const to = target(args, databaseCa);
  const source = describeDatabase(from);
  const destination = describeDatabase(to);

  const done = await withStore(from, "look", async (from) => {
    if (await isSameRegistry(from, to)) {
      throw new Error(`${destination} is the source too; to put a backup back, use restore`);
    }
    await from.verify("full");
    return await withStore(to, "create", async (to) => {
      const progress = Deno.stderr.isTerminal() ? await progressLine(from) : undefined;
      try {
        const overwrite = options.overwrite === true;
        return await copyRegistry(from, to, {
          overwrite,
          clock: systemClock,
          progress,
          droppedNuls,
        });
      } catch (error) {
        if (!(error instanceof CopyConflict)) throw error;
        throw new Error(`${error.message}. Add --overwrite to replace them`, { cause: error });
      } finally {
        if (progress) overwriteLine("");
      }
    });
  });
  const line = `Copied ${source} to ${destination} and read it back: ${done.added} device(s) ` +
    `added, ${done.overwritten} overwritten, ${done.identical} already the same`;
  return report(args, done, line);
}

export function droppedNuls(id: string): void {
  complain(`warning: device ${id} has NUL characters in its texts, and is copied without them`);
}

/** The target is checked against the source's CA unless told otherwise, so no default is less safe. */
function target(args: Arguments, sourceCa: string | undefined): Database {
  const ca = option(args, "to-ca-file", (path) => path === "none" ? "" : pemFile(path)) ?? sourceCa;
  const to = option(args, "to", (url) => database(url, ca || undefined));
  if (!to) throw new UsageError("--to is required");
  return to;
}

async function progressLine(source: Store): Promise<CopyOptions["progress"]> {
  const all = total(await countByStatus(source));
  return (phase, devices) => overwriteLine(`${phase} ${devices} of ${all} devices`);
}

function overwriteLine(text: string): void {
  Deno.stderr.writeSync(new TextEncoder().encode(`\r\x1b[K${text}`));
}
