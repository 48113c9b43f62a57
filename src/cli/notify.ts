import { ConfigError } from "../config/config.ts";
import { TEST } from "../notify/own_messages.ts";
import { clearFailure } from "../notify/turn.ts";
import { fingerprint, post } from "../notify/webhook.ts";
import { isSameReceiver } from "../registry/notices.ts";
import { complain, print, settings } from "./command.ts";
import { staleReceiver } from "./running.ts";
import { withStore } from "./with_store.ts";

export async function notify(): Promise<number> {
  const config = settings();
  const { notify, database } = config;
  if (!notify) throw new ConfigError(["NOTIFY_URL: is not set, so there is nobody to notify"]);
  const { outcome, words } = await post(notify, TEST);
  if (outcome !== "taken") {
    complain(`error: the test message was not taken: ${words}`);
    return 1;
  }
  print(`Sent a test message as ${notify.format}; ${words}`);
  const receiver = fingerprint(notify.url);
  for (const problem of await staleReceiver(config, receiver)) complain(`warning: ${problem}`);
  try {
    const state = await withStore(database, "look", (store) => store.notifierState());
    const hasFailed = state?.failure && isSameReceiver(state.receiver, receiver);
    if (hasFailed) await withStore(database, "change", clearFailure);
  } catch {
    // The test needs no database. An old failure then shows until the next real message.
  }
  return 0;
}
