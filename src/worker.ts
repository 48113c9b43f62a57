/** Wires the parts together, starts them, and stops them in order. */
import { getLogger } from "@logtape/logtape";
import type { Config } from "./config/config.ts";
import { createApp } from "./http/app.ts";
import { formatAddress, reachable } from "./lib/address.ts";
import { messageOf } from "./lib/errors.ts";
import { pause } from "./lib/time.ts";
import { openLink } from "./mqtt/open.ts";
import { Intake } from "./intake/intake.ts";
import { systemClock as clock } from "./lib/clock.ts";
import { Ledger } from "./liveness/ledger.ts";
import { Listening } from "./liveness/listening.ts";
import { Sightings } from "./liveness/sightings.ts";
import { Sweep } from "./liveness/sweep.ts";
import { Timeouts } from "./liveness/timeouts.ts";
import { describeDatabase } from "./stores/database.ts";
import { openStore } from "./stores/open.ts";
import { Health } from "./report/health.ts";
import { Reporter } from "./report/reporter.ts";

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

/** Runs until stopped. True if all that was received is stored. Throws if it cannot start. */
export async function runWorker(config: Config, options: RunOptions): Promise<boolean> {
  const { stop, hurry, program } = options;
  const stopped = new Promise<void>((resolve) => stop.addEventListener("abort", () => resolve()));
  const store = await openStore(config.database);
  const where = describeDatabase(config.database);
  const health = new Health(store, stop);
  for (const warning of config.warnings) health.warn(warning);
  const { broker, database } = health;
  const reporter = new Reporter();
  const { idPolicy, keepDisabled, lostAfter } = config;
  const listening = new Listening([broker, database], clock);
  const timeouts = new Timeouts(store, lostAfter, clock);
  const sightings = new Sightings(store, clock);
  const inShareGroup = config.mqtt.shareGroup !== undefined;
  const ledger = new Ledger({
    store,
    clock,
    database,
    listening,
    sightings,
    timeouts,
    lastSeenEveryMs: config.lastSeenEveryMs,
    shared: inShareGroup || "url" in config.database,
  });
  const intake = new Intake({
    store,
    database,
    observer: reporter,
    idPolicy,
    keepDisabled,
    sightings,
    inShareGroup,
    listening: lostAfter === "auto" ? listening : undefined,
  });
  const { backlog } = intake;
  let sightingsWritten = Promise.resolve();

  const source = {
    store,
    lostAfter,
    fresh: sightings.fresh.bind(sightings),
    writtenUpTo: ledger.writtenUpTo.bind(ledger),
  };
  const app = createApp({ ...source, config, health, intake, reporter, program });
  const address = serve(config.http.listen, app.fetch);
  const prepared = health.prepareStore(where);
  await Promise.race([prepared, pause(FIRST_ATTEMPT_MS)]);
  const heardBefore = Date.now();
  const link = await openLink(config.mqtt, {
    intake,
    broker,
    warn: (warning) => health.warn(warning),
    misdirected: (payload, reason) =>
      reporter.rejected({ payload, size: payload.length }, [reason]),
    ranBefore: () =>
      prepared.then(() => store.find({ heardBefore, limit: 1 }))
        .then((found) => found.length > 0, () => false),
  });
  reporter.link = link;
  log.info("status page at {url}, registry in {database}", { url: address, database: where });
  log.info("try: {command}", { command: `${program} announce` });

  try {
    if (await Promise.race([prepared, stopped])) {
      intake.start();
      health.watchStore();
      const onLost = reporter.lost.bind(reporter);
      const liveness = { store, clock, listening, timeouts, sightings, ledger };
      new Sweep({ ...liveness, link, intake, onLost }).run(stop);
      sightingsWritten = ledger.run(stop);
    }
    await stopped;
    log.info("stopping, with {count} message(s) to store first", { count: backlog.length });
    link.pause();
    await Promise.race([Promise.all([intake.idle(), sightingsWritten]), pause(DRAIN_MS, hurry)]);
  } finally {
    intake.abort();
    await link.close();
    await store.close();
  }
  const count = backlog.length;
  const unseen = sightings.size;
  if (unseen > 0) log.error("the last-seen of {count} device(s) is not written", { count: unseen });
  if (count === 0) log.info("stopped");
  else {
    const when = hurry.aborted ? "a second signal" : "the deadline";
    log.error("stopped at {when} with {count} message(s) not stored", { when, count });
  }
  return count + unseen === 0;
}

/** Returns the URL to browse. */
function serve(
  listen: Config["http"]["listen"],
  handler: (request: Request) => Response | Promise<Response>,
): string {
  try {
    const { addr } = Deno.serve(
      { hostname: listen.host, port: listen.port, onListen() {} },
      handler,
    );
    return `http://${formatAddress(reachable({ ...listen, port: addr.port }))}/`;
  } catch (error) {
    const message = `HTTP_LISTEN: cannot listen on ${formatAddress(listen)}: ${messageOf(error)}`;
    throw new Error(message, { cause: error });
  }
}
