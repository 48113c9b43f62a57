/** Starts the worker's parts, and stops them in order. */
import { getLogger } from "@logtape/logtape";
import type { Config } from "./config/config.ts";
import { createApp } from "./http/app.ts";
import { serve } from "./http/serve.ts";
import { formatAddress, misleadingName, reachable } from "./lib/address.ts";
import { systemClock as clock } from "./lib/clock.ts";
import { messageOf } from "./lib/errors.ts";
import { pause } from "./lib/time.ts";
import { openLink } from "./mqtt/open.ts";
import { outageNoteOf } from "./notify/outage_note.ts";
import { ping, post } from "./notify/webhook.ts";
import { describeDatabase } from "./stores/database.ts";
import { claim } from "./stores/files/claim.ts";
import { spoolFor } from "./stores/files/spool.ts";
import { openStore } from "./stores/open.ts";
import { assemble, type Parts, startWork } from "./wiring.ts";

const log = getLogger("discovery");

/** Within the ten seconds that Docker allows. */
const DRAIN_MS = 7000;
/** Long enough to find a database unusable before devices are told that we are online. */
const FIRST_ATTEMPT_MS = 1000;

export interface RunOptions {
  /** Begins a clean stop. */
  stop: AbortSignal;
  /** Cuts the stop short. */
  hurry: AbortSignal;
  /** How the user would type a command of ours. */
  program: string;
}

/** Runs until stopped. True if all that was received is safe. Throws if it cannot start. */
export async function runWorker(config: Config, options: RunOptions): Promise<boolean> {
  const { stop, hurry, program } = options;
  const stopped = new Promise<false>((resolve) =>
    stop.addEventListener("abort", () => resolve(false))
  );
  using _claim = config.database.kind === "sqlite" ? claim(config.database.path) : undefined;
  const store = await openStore(config.database);
  const where = describeDatabase(config.database);
  const spool = spoolFor(config.database, clock);
  const outageNote = outageNoteOf(config);
  const parts = assemble(config, { store, clock, post, ping, spool, outageNote, stop });
  const { health, reporter, intake, notifier, pinger, deliveryCheck, source } = parts;
  for (const warning of config.warnings) health.warn(warning);

  const app = createApp({ ...source, config, health, intake, reporter, notifier, pinger, program });
  const address = serve(config.http.listen, app.fetch, () => reporter.link?.listenAgain?.());
  const misled = misleadingName("HTTP_LISTEN", config.http.listen, address.host);
  if (misled) health.warn(misled);
  const prepared = parts.prepare();
  await Promise.race([prepared, pause(FIRST_ATTEMPT_MS)]);
  const ranBefore = prepared.then(() =>
    store.find({ heardBefore: Number.MAX_SAFE_INTEGER, limit: 1 })
  )
    .then((found) => found.length > 0, () => false);
  const link = await openLink(config.mqtt, {
    intake,
    broker: health.broker,
    onProbe: (probe) => deliveryCheck.receive(probe),
    warn: (warning) => health.warn(warning),
    misdirected: (payload, reason) =>
      reporter.rejected({ payload, size: payload.length }, [reason]),
    turnedAway: (sender, cause) => reporter.clientTurnedAway(sender, cause),
    announced: (sender) => reporter.turnedAway.mend(sender),
    ranBefore: () => ranBefore,
    clientSuffix: () => parts.clientSuffix,
    isTrial: config.database.kind === "memory",
  });
  const url = `http://${formatAddress(reachable({ ...config.http.listen, port: address.port }))}/`;
  log.info("status page at {url}, registry in {database}", { url, database: where });
  log.info("try: {command}", { command: `${program} announce` });

  let isKept: boolean;
  try {
    const finishing = await startWork(parts, link, Promise.race([prepared, stopped]));
    const outdated = await Promise.race([stopped, health.outdated]);
    // Nothing more is written. What is not acknowledged stays with the broker, for the newer worker.
    if (outdated) {
      log.error("stopping: {cause}", { cause: outdated.message });
      return false;
    }
    log.info("stopping, with {count} message(s) to store first", { count: intake.backlog.length });
    link.pause();
    await Promise.race([Promise.all([intake.idle(), ...finishing]), pause(DRAIN_MS, hurry)]);
  } finally {
    intake.abort();
    // An outside broker keeps what it was not answered.
    isKept = !!spool && (!link.keepsMessages || spool.isInUse) && keepOnDisk(intake);
    await link.close();
    await store.close();
  }
  return reportStop(parts, hurry, isKept);
}

function keepOnDisk(intake: Parts["intake"]): boolean {
  try {
    intake.keepOnDisk();
    return true;
  } catch (error) {
    log.error("cannot keep the unstored messages on disk: {cause}", { cause: messageOf(error) });
    return false;
  }
}

/** True if nothing is left unstored, but for what `isKept` on disk. */
function reportStop({ intake, deferred }: Parts, hurry: AbortSignal, isKept: boolean): boolean {
  const count = intake.backlog.length;
  const unwritten = deferred.size;
  if (unwritten > 0) {
    log.error("the last-seen of {count} device(s) is not written", { count: unwritten });
  }
  if (count === 0) log.info("stopped");
  else if (isKept) {
    log.info("stopped, with {count} message(s) on disk for the next start", { count });
  } else {
    const when = hurry.aborted ? "a second signal" : "the deadline";
    log.error("stopped at {when} with {count} message(s) not stored", { when, count });
  }
  return unwritten === 0 && (count === 0 || isKept);
}
