/** Remembers that the receiver may take the database for down. The database cannot hold that. */
import { globSync, rmSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { getLogger } from "@logtape/logtape";
import type { Config } from "../config/config.ts";
import { systemClock, type WallTime } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { createFile } from "../stores/sql/sqlite_file.ts";
import { fingerprint } from "./webhook.ts";

const log = getLogger("discovery");

export interface OutageNote {
  /** When it was made; undefined if there is none. */
  readonly since: WallTime | undefined;
  keep(exists: boolean): void;
}

/** An empty file, which even a full disk usually takes. */
export function outageNoteOf({ notify, mqtt }: Config, folder = "data"): OutageNote {
  const start = `database-down-${notify && fingerprint(notify.url)}-`;
  const path = resolve(folder, start + encodeURIComponent(mqtt.clientId));
  // A container comes back with another client id, and must end what its predecessor began.
  const inherited = globSync(`${start}*`, { cwd: folder }).map((name) => resolve(folder, name));
  let since = inherited.map((file) => statSync(file).mtimeMs).at(0);
  return {
    get since(): WallTime | undefined {
      return since;
    },
    keep(wanted): void {
      if (wanted === (since !== undefined)) return;
      since = wanted ? systemClock.wall() : undefined;
      try {
        if (wanted) createFile(path);
        else for (const file of [path, ...inherited.splice(0)]) rmSync(file, { force: true });
      } catch (error) {
        log.warn(
          "cannot write {path} ({cause}), so after a restart the end of the database's outage " +
            "may not be told; run the worker in a folder that it can write to",
          { path, cause: messageOf(error) },
        );
      }
    },
  };
}
