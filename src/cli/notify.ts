import { ConfigError } from "../config/config.ts";
import { TEST } from "../notify/message.ts";
import { clearFailure } from "../notify/turn.ts";
import { post } from "../notify/webhook.ts";
import { complain, print, settings } from "./command.ts";
import { withStore } from "./with_store.ts";

export async function notify(): Promise<number> {
  const { notify, database } = settings();
  if (!notify) throw new ConfigError(["NOTIFY_URL: is not set, so there is nobody to notify"]);
  const { outcome, words } = await post(notify, TEST);
  if (outcome !== "taken") {
    complain(`error: the test message was not taken: ${words}`);
    return 1;
  }
  print(`Sent a test message as ${notify.format}; ${words}`);
  try {
    const state = await withStore(database, "look", (store) => store.notifierState());
    if (state?.failure) await withStore(database, "change", clearFailure);
  } catch {
    // The test needs no database. An old failure then shows until the next real message.
  }
  return 0;
}
