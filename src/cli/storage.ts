/** Commands that work on a whole database. */
import { database } from "../config/database_url.ts";
import { pemFile } from "../config/values.ts";
import { messageOf } from "../lib/errors.ts";
import { CopyConflict, type CopyOptions, copyRegistry } from "../fleet/copy.ts";
import type { Store } from "../registry/store.ts";
import { total } from "../report/metrics.ts";
import { type Database, describeDatabase } from "../stores/database.ts";
import { type Arguments, print, printJson, settings, UsageError } from "./command.ts";
import { withStore } from "./with_store.ts";

export async function migrate(): Promise<number> {
  const { database } = settings();
  if (database.kind !== "memory") await withStore(database, "create", async () => {});
  print(`${describeDatabase(database)} is up to date`);
  return 0;
}

export async function copy({ options }: Arguments): Promise<number> {
  const { database: from, databaseCa } = settings();
  const to = target(options, databaseCa);
  const [source, destination] = [from, to].map(describeDatabase);

  const report = await withStore(from, "look", (from) =>
    withStore(to, "create", async (to) => {
      const progress = Deno.stderr.isTerminal() ? await progressLine(from) : undefined;
      try {
        return await copyRegistry(from, to, { overwrite: options.overwrite === true, progress });
      } catch (error) {
        if (!(error instanceof CopyConflict)) throw error;
        throw new Error(`${error.message}. Add --overwrite to replace them`, { cause: error });
      } finally {
        if (progress) overwriteLine("");
      }
    }));
  if (options.json) printJson(report);
  else {
    print(
      `Copied ${source} to ${destination} and read it back: ${report.added} device(s) added, ` +
        `${report.overwritten} overwritten, ${report.identical} already the same`,
    );
  }
  return 0;
}

/** The target is held to the same CA as the source unless told otherwise, never to less by default. */
function target(options: Arguments["options"], sourceCa: string | undefined): Database {
  const { to, "to-ca-file": caFile } = options;
  if (to === undefined) throw new UsageError("--to is required");
  try {
    const ca = caFile === undefined
      ? sourceCa
      : caFile === "none"
      ? undefined
      : pemFile(String(caFile));
    return database(String(to), ca);
  } catch (error) {
    throw new UsageError(`the target: ${messageOf(error)}`, { cause: error });
  }
}

async function progressLine(source: Store): Promise<CopyOptions["progress"]> {
  const all = total(await source.counts());
  return (phase, devices) => overwriteLine(`${phase} ${devices} of ${all} devices`);
}

function overwriteLine(text: string): void {
  Deno.stderr.writeSync(new TextEncoder().encode(`\r\x1b[K${text}`));
}
