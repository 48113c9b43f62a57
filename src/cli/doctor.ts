/** Checks settings, broker and database as the worker would use them, and changes nothing. */
import { statSync } from "node:fs";
import { type Config, ConfigError } from "../config/config.ts";
import { loadConfig } from "../config/load.ts";
import { census, total } from "../fleet/census.ts";
import { isLoopback } from "../lib/address.ts";
import { duration } from "../lib/duration.ts";
import { messageOf } from "../lib/errors.ts";
import { examineBroker, reachOfBroker } from "../mqtt/examine.ts";
import { clockProblem } from "../report/health.ts";
import { type Database, describeDatabase } from "../stores/database.ts";
import { openStore } from "../stores/open.ts";
import { type Arguments, option, print, program } from "./command.ts";
import { missingFile } from "./with_store.ts";

export async function doctor(args: Arguments): Promise<number> {
  const listenMs = option(args, "listen", duration);
  let code = 0;
  const report = (check: string, findings: string[], fine = ""): void => {
    if (findings.length > 0) code = 1;
    else print(`ok    ${check.padEnd(9)} ${fine}`);
    for (const finding of findings) print(`FIX   ${check.padEnd(9)} ${finding}`);
  };
  let config: Config;
  try {
    config = loadConfig();
  } catch (error) {
    report("settings", error instanceof ConfigError ? error.problems : [messageOf(error)]);
    return code;
  }
  report("settings", config.warnings, "all are understood");

  const { database, mqtt } = config;
  const where = describeDatabase(database);
  const missing = missingFile(database);
  if (missing) report("database", [], `${missing} will be created`);
  else {
    const store = await openStore(database);
    try {
      const findings = await store.examine();
      const clock = await clockProblem(() => store.ping());
      if (clock) findings.push(clock);
      report("database", findings, `${where} has its tables, and they can be written`);
      const counted = await census({ store, lostAfter: config.lostAfter }).catch(() => undefined);
      if (counted) {
        const some = (count: number, what: string, filter: string): string[] =>
          count > 0
            ? [`${count} device(s) ${what}; "${program()} devices ${filter}" lists them`]
            : [];
        report("devices", [
          ...some(total(counted.withProblems), "have problems", "--problems"),
          ...some(
            counted.overdue,
            "are past their timeout, but no worker has listened for long enough to mark them lost",
            "--status overdue",
          ),
        ], "none has a problem or is overdue");
        if (config.notify) {
          const { failure } = await store.notifierState() ?? {};
          const test = `"${program()} notify" sends a test`;
          const failed = `the last message did not get through: ${failure?.cause}; ${test}`;
          report("notify", failure ? [failed] : [], `no failure is on record; ${test}`);
        }
        for (const hint of some(counted.unwatched, "have no timeout", "--status unwatched")) {
          print(`hint  devices   ${hint}`);
        }
      }
    } catch (error) {
      report("database", [`${where}: ${messageOf(error)}. Check DATABASE_URL and the server`]);
    } finally {
      await store.close();
    }
  }
  if (!config.lastSeenEveryMs && isOnSdCard(database)) {
    print("hint  database  it is on an SD card, which heartbeats wear; set LAST_SEEN_EVERY=1m");
  }
  report("LAN", ...await reachOfBroker(mqtt));
  for await (const line of examineBroker(mqtt, listenMs)) report(...line);
  return code;
}

/** Linux gives SD cards and eMMC the major device number 179. A local server's files are guessed. */
export function isOnSdCard(database: Database, stat = statSync): boolean {
  const local = "url" in database && isLoopback(database.url.hostname || "localhost");
  const paths = database.kind === "sqlite" ? [database.path, "."] : local ? ["/var/lib"] : [];
  const found = paths.map((path) => stat(path, { throwIfNoEntry: false })).find(Boolean);
  return (Number(found?.dev) >> 8 & 0xfff) === 179;
}
