/** The command that makes a backup. */
import { copyRegistry } from "../fleet/copy.ts";
import { systemClock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { aboutFailedBackup } from "../notify/own_messages.ts";
import { post } from "../notify/webhook.ts";
import type { Database } from "../stores/database.ts";
import { type KeptBackup, writeBackup } from "../stores/files/backup.ts";
import { type Arguments, complain, fileOperand, report, settings } from "./command.ts";
import { droppedNuls } from "./storage.ts";
import { withStore } from "./with_store.ts";

export async function backup(args: Arguments): Promise<number> {
  const file = fileOperand(args);
  try {
    const { devices, kept } = await backUp(settings().database, file);
    if (kept) complain(`warning: the last backup is kept as ${kept.file}, since ${kept.why}`);
    const line = `Wrote ${devices} device(s) to ${file}, and checked it`;
    return report(args, { file, devices, kept: kept?.file }, line);
  } catch (error) {
    if (args.options.notify) await tellOfFailure(messageOf(error));
    throw error;
  }
}

function backUp(from: Database, file: string): Promise<{ devices: number; kept?: KeptBackup }> {
  return withStore(from, "look", async (source) => {
    // A damaged file can give fewer rows than it has, without any error.
    await source.verify("full");
    let devices = 0;
    const options = { overwrite: false, asBackup: true, clock: systemClock, droppedNuls };
    const fill = (path: string): Promise<void> =>
      withStore({ kind: "sqlite", path }, "create", async (target) => {
        devices = (await copyRegistry(source, target, options)).added;
      });
    const kept = await writeBackup(file, from.kind === "sqlite" ? from.path : undefined, fill);
    return { devices, kept };
  });
}

async function tellOfFailure(cause: string): Promise<void> {
  const { notify } = settings();
  if (!notify) return complain("warning: NOTIFY_URL is not set, so nobody is told of this");
  const { outcome, words } = await post(notify, aboutFailedBackup(Deno.hostname(), cause));
  if (outcome !== "taken") complain(`warning: the news of this was not taken: ${words}`);
}
