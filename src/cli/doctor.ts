/** Checks settings, broker and database as the worker would use them, and changes nothing. */
import { type Config, ConfigError } from "../config/config.ts";
import { loadConfig } from "../config/load.ts";
import { census, total } from "../fleet/census.ts";
import { systemClock } from "../lib/clock.ts";
import { duration } from "../lib/duration.ts";
import { messageOf } from "../lib/errors.ts";
import { type Finding, fix, hint, verdict } from "../lib/finding.ts";
import { printable } from "../lib/printable.ts";
import { examineBroker } from "../mqtt/examine.ts";
import { Damaged } from "../registry/errors.ts";
import type { Store } from "../registry/store.ts";
import { clockProblem } from "../report/health.ts";
import { describeDatabase, isServer } from "../stores/database.ts";
import { isOnSdCard, lackOfRoom, unfitFolder } from "../stores/files/disk.ts";
import { openStore } from "../stores/open.ts";
import { emptiness, mountedAlone } from "../stores/sql/sqlite_file.ts";
import { type Arguments, option, program } from "./command.ts";
import { examineNotices, examinePings, silenceProblems } from "./doctor_alarms.ts";
import { examineListeners, portIsStrangers } from "./doctor_listeners.ts";
import { askWorker } from "./running.ts";
import { wrapped } from "./table.ts";
import { missingFile } from "./with_store.ts";

export async function doctor(args: Arguments): Promise<number> {
  let code = 0;
  for await (const { level, check, text } of findings(option(args, "listen", duration))) {
    if (level === "FIX") code = 1;
    console.log(wrapped(`${level.padEnd(5)} ${check.padEnd(9)} `, printable(text)));
  }
  return code;
}

async function* findings(listenMs: number | undefined): AsyncGenerator<Finding> {
  let config: Config;
  try {
    config = loadConfig();
  } catch (error) {
    const problems = error instanceof ConfigError ? error.problems : [messageOf(error)];
    return yield* problems.map((problem) => fix("settings", problem));
  }
  yield* verdict("settings", config.warnings, "all are understood");
  yield* examineDatabase(config);
  if (!config.lastSeenEveryMs && isOnSdCard(config.database)) {
    yield hint("database", "it is on an SD card, which heartbeats wear; set LAST_SEEN_EVERY=1m");
  }
  yield* await examinePings(config);
  const worker = await askWorker(config);
  yield* examineListeners(config, worker !== undefined);
  // Whoever has the port would be sent the devices' password.
  if (!worker && portIsStrangers(config.mqtt)) return;
  yield* examineBroker(config.mqtt, listenMs, worker?.down.includes("broker") ?? false);
}

async function* examineDatabase(config: Config): AsyncGenerator<Finding> {
  const { database } = config;
  if (database.kind === "memory") {
    return yield hint("database", "memory: keeps nothing when the worker stops; set DATABASE_URL");
  }
  const problems = database.kind === "sqlite" ? lackOfRoom(database.path) : [];
  const unfit = database.kind === "sqlite" &&
    (mountedAlone(database.path) ?? unfitFolder(database.path));
  if (unfit) return yield* [unfit, ...problems].map((problem) => fix("database", problem));
  const missing = missingFile(database);
  if (missing) return yield* verdict("database", problems, `${missing} will be created`);
  // Opening an empty file would make a database of it.
  const empty = database.kind === "sqlite" && emptiness(database.path);
  if (empty) return yield* [empty, ...problems].map((problem) => fix("database", problem));

  const where = describeDatabase(database);
  const store = await openStore(database);
  try {
    await store.verify("full");
    const clock = await clockProblem(() => store.ping(), systemClock);
    problems.push(...await store.examine(), ...clock ? [clock] : []);
    yield* verdict("database", problems, `${where} has its tables, and they can be written`);
    for (const warning of await store.hiddenReferrers()) yield hint("database", warning);
    // Where the tables are missing or closed to us, that has just been said.
    yield* await examineDevices(store, config)
      .catch((error) => problems.length > 0 ? [] : Promise.reject(error));
  } catch (error) {
    const cause = messageOf(error);
    const line = error instanceof Damaged
      ? cause
      : `${where}: ${cause}. Check DATABASE_URL and the ${isServer(database) ? "server" : "file"}`;
    yield* [line, ...problems].map((problem) => fix("database", problem));
  } finally {
    await store.close();
  }
}

async function examineDevices(store: Store, config: Config): Promise<Finding[]> {
  const { lostAfter } = config;
  const { withProblems, overdue, unwatched } = await census({
    store,
    clock: systemClock,
    lostAfter,
  });
  const some = (count: number, what: string, filter: string): string[] =>
    count > 0 ? [`${count} device(s) ${what}; "${program()} devices ${filter}" lists them`] : [];
  const notYetLost = "are past their timeout, but no worker has listened for all of that time";
  const troubles = [
    ...await silenceProblems(store, config),
    ...some(total(withProblems), "have problems", "--problems"),
    ...some(overdue, notYetLost, "--status overdue"),
  ];
  const found = [
    ...verdict("devices", troubles, "none has a problem or is overdue"),
    ...some(unwatched, "have no timeout", "--status unwatched").map((line) =>
      hint("devices", line)
    ),
  ];
  return [...found, ...await examineNotices(store, config)];
}
