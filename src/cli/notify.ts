import { ConfigError } from "../config/config.ts";
import { TEST } from "../notify/own_messages.ts";
import { recordTest } from "../notify/turn.ts";
import { fingerprint, post } from "../notify/webhook.ts";
import type { Database } from "../stores/database.ts";
import { complain, print, settings } from "./command.ts";
import { staleReceiver } from "./running.ts";
import { withStore } from "./with_store.ts";

export async function notify(): Promise<number> {
  const config = settings();
  const { notify, database } = config;
  if (!notify) throw new ConfigError(["NOTIFY_URL: is not set, so there is nobody to notify"]);
  const { outcome, words } = await post(notify, TEST);
  const receiver = fingerprint(notify.url);
  const cause = outcome === "taken" ? undefined : words;
  if (cause) complain(`error: the test message was not taken: ${cause}`);
  else print(`Sent a test message as ${notify.format}; ${words}`);
  for (const problem of await staleReceiver(config, receiver)) complain(`warning: ${problem}`);
  // The test needs no database. Without one, `doctor` and the page do not learn how it went.
  await record(database, receiver, cause).catch(() => {});
  return cause ? 1 : 0;
}

/** Opens the registry only to look, which migrates nothing, unless there is something to write. */
async function record(database: Database, receiver: string, cause?: string): Promise<void> {
  const state = await withStore(database, "look", (store) => store.notifierState());
  if (!cause && !state?.failure) return;
  await withStore(database, "change", (store) => recordTest(store, receiver, cause));
}
