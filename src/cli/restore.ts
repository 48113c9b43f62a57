/** The command that puts a backup back. */
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { countByStatus, total } from "../fleet/census.ts";
import { restoreDevices, type RestoreReport } from "../fleet/restore.ts";
import { systemClock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { NoRegistry } from "../registry/errors.ts";
import { describeTables } from "../registry/referrers.ts";
import type { Store } from "../registry/store.ts";
import { type Database, describeDatabase } from "../stores/database.ts";
import { isRegistry } from "../stores/files/backup.ts";
import { tablesLeftBehind } from "../stores/files/other_tables.ts";
import { restoreFile } from "../stores/files/restore.ts";
import { type Arguments, complain, fileOperand, report, settings } from "./command.ts";
import { isSameRegistry, requireLasting, withStore } from "./with_store.ts";

export function restore(args: Arguments): Promise<number> {
  const file = resolve(fileOperand(args));
  const { database } = settings();
  requireLasting(database);
  if (!existsSync(file)) throw new Error(`${file} does not exist`);
  if (!isRegistry(file)) throw new Error(`${file} is not a registry of ours, or it is damaged`);
  return withStore({ kind: "sqlite", path: file }, "look", async (backup) => {
    await backup.verify("full");
    if (await isSameRegistry(backup, database)) {
      throw new Error(`${file} is the registry in use; name a backup of it`);
    }
    const job = { args, file, backup, devices: total(await countByStatus(backup)) };
    return await (database.kind === "sqlite" ? toFile(job, database) : toServer(job, database));
  });
}

interface Job {
  args: Arguments;
  file: string;
  backup: Store;
  devices: number;
}

async function toFile(job: Job, database: Database & { kind: "sqlite" }): Promise<number> {
  const { args, file, devices } = job;
  const live = resolve(database.path);
  const others = tablesLeftBehind(live, file);
  const isBarred = others.some(({ hasRows }) => hasRows) && !args.options["with-readings"];
  const leftBehind =
    `what another program has in ${describeTables(others.map(({ name }) => name))} ` +
    "stays only in the file that is set aside";
  if (isBarred && args.options.yes) {
    throw new Error(`${leftBehind}, so nothing was changed. Add --with-readings if you mean that`);
  }
  if (others.length > 0) complain(`warning: ${leftBehind}`);
  if (!args.options.yes) {
    const count = await withStore(database, "look", (store) => countByStatus(store))
      .then(
        (counts) => `its ${total(counts)} device(s)`,
        (error) => `whatever it holds (${messageOf(error)})`,
      );
    const aside = existsSync(live) ? `, and set the present file aside with ${count}` : "";
    const line = `Would put the ${devices} device(s) of ${file} in ${live}${aside}. ` +
      `Nothing was changed; stop the worker, and add --yes${isBarred ? " --with-readings" : ""}`;
    return report(args, { file, devices, restored: false }, line);
  }
  const { aside, unread } = await restoreFile(file, live, systemClock.wall());
  if (unread) {
    complain(
      `warning: ${messageOf(unread)}. So some devices may be as the backup has them, ` +
        "and show as lost until they are heard",
    );
  }
  const line = `Restored ${devices} device(s) from ${file} to ${live}` +
    (aside ? `. What was there is now ${aside}` : "");
  return report(args, { file, devices, restored: true, set_aside: aside ?? null }, line);
}

async function toServer({ args, file, backup, devices }: Job, database: Database): Promise<number> {
  const write = args.options.yes === true;
  const intoNewTables = (error: Error): RestoreReport => {
    if (!(error.cause instanceof NoRegistry)) throw error;
    return {
      added: devices,
      overwritten: 0,
      identical: 0,
      kept: 0,
      componentsDeleted: 0,
      errors: [],
    };
  };
  const { errors, componentsDeleted, ...counts } = await withStore(
    database,
    write ? "create" : "look",
    (server) => restoreDevices(backup, server, { write, clock: systemClock }),
  ).catch(intoNewTables);
  for (const error of errors) complain(`error: ${error}`);
  const sentences = [
    `${write ? "Restored" : "Would restore"} ${file} to ${describeDatabase(database)}: ` +
    `${counts.added} device(s) added, ${counts.overwritten} overwritten, ` +
    `${counts.identical} already the same`,
    errors.length > 0 && `Of these, ${errors.length} failed`,
    `${counts.kept} device(s) that only the server has are left alone`,
    componentsDeleted > 0 &&
    `Overwriting deletes ${componentsDeleted} sensor(s) or actor(s) that the backup lacks, ` +
      "and that no other table refers to",
    !write && "Nothing was changed; add --yes",
  ];
  const restored = write && errors.length === 0;
  const json = { file, devices, restored, ...counts, components_deleted: componentsDeleted };
  report(args, json, sentences.filter(Boolean).join(". "));
  return errors.length > 0 ? 1 : 0;
}
