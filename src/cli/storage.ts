/** Commands that work on a whole database. */
import { database } from "../config/database_url.ts";
import { pemFile } from "../config/values.ts";
import { CopyConflict, type CopyOptions, copyRegistry, type CopyReport } from "../fleet/copy.ts";
import type { Store } from "../registry/store.ts";
import { total } from "../fleet/census.ts";
import { type Database, describeDatabase } from "../stores/database.ts";
import { replaceFile } from "../stores/sql/replace_file.ts";
import {
  type Arguments,
  operandOf,
  option,
  print,
  report,
  settings,
  UsageError,
} from "./command.ts";
import { withStore } from "./with_store.ts";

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

  const done = await withStore(from, "look", (from) =>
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
  const line = `Copied ${source} to ${destination} and read it back: ${done.added} device(s) ` +
    `added, ${done.overwritten} overwritten, ${done.identical} already the same`;
  return report(args, done, line);
}

export async function backup(args: Arguments): Promise<number> {
  const file = operandOf(args);
  const { database: from } = settings();
  if (/^[a-z]{2,}:|^-?$/i.test(file)) throw new UsageError("expected the path of a file");
  const live = from.kind === "sqlite" ? from.path : undefined;
  const { added } = await withStore(from, "look", (source) => {
    const copyTo = (target: Store): Promise<CopyReport> =>
      copyRegistry(source, target, { overwrite: false });
    return replaceFile(file, live, (path) => withStore({ kind: "sqlite", path }, "create", copyTo));
  });
  const line = `Wrote ${added} device(s) to ${file}, and checked it`;
  return report(args, { file, devices: added }, line);
}

/** The target is held to the same CA as the source unless told otherwise, never to less by default. */
function target(args: Arguments, sourceCa: string | undefined): Database {
  const ca = option(args, "to-ca-file", (path) => path === "none" ? "" : pemFile(path)) ?? sourceCa;
  const to = option(args, "to", (url) => database(url, ca || undefined));
  if (!to) throw new UsageError("--to is required");
  return to;
}

async function progressLine(source: Store): Promise<CopyOptions["progress"]> {
  const all = total(await source.counts());
  return (phase, devices) => overwriteLine(`${phase} ${devices} of ${all} devices`);
}

function overwriteLine(text: string): void {
  Deno.stderr.writeSync(new TextEncoder().encode(`\r\x1b[K${text}`));
}
