/** Wires the parts together, starts them, and stops them in order. */
import { getLogger } from "@logtape/logtape";
import type { Config } from "./config/config.ts";
import { accessNotice } from "./http/access.ts";
import { createApp } from "./http/app.ts";
import { serve } from "./http/serve.ts";
import { Intake } from "./intake/intake.ts";
import { systemClock as clock } from "./lib/clock.ts";
import { pause } from "./lib/time.ts";
import { Ledger } from "./liveness/ledger.ts";
import { Listening } from "./liveness/listening.ts";
import { Sightings } from "./liveness/sightings.ts";
import { Sweep } from "./liveness/sweep.ts";
import { Timeouts } from "./liveness/timeouts.ts";
import { openLink } from "./mqtt/open.ts";
import { keepFleetTopic } from "./notify/fleet_topic.ts";
import { Lookout } from "./notify/lookout.ts";
import { Notifier } from "./notify/notifier.ts";
import { post } from "./notify/webhook.ts";
import type { Store } from "./registry/store.ts";
import { Health } from "./report/health.ts";
import { Reporter } from "./report/reporter.ts";
import { describeDatabase } from "./stores/database.ts";
import { openStore } from "./stores/open.ts";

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

interface Parts {
  health: Health;
  reporter: Reporter;
  listening: Listening;
  timeouts: Timeouts;
  sightings: Sightings;
  ledger: Ledger;
  intake: Intake;
  notifier: Notifier | undefined;
}

/** Each part is given only those made before it. None is started. */
function assemble(config: Config, store: Store, stop: AbortSignal): Parts {
  const { idPolicy, keepDisabled, lostAfter, lastSeenEveryMs, notify, mqtt } = config;
  const health = new Health(store, stop);
  const { broker, database } = health;
  const reporter = new Reporter();
  const listening = new Listening([broker, database], clock);
  const timeouts = new Timeouts(store, lostAfter, clock);
  const sightings = new Sightings(store, clock);
  const inShareGroup = mqtt.shareGroup !== undefined;
  const shared = inShareGroup || "url" in config.database;
  const liveness = { listening, timeouts, sightings };
  const ledger = new Ledger({ store, clock, database, ...liveness, lastSeenEveryMs, shared });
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
  const notifier = notify && new Notifier({
    store,
    clock,
    lookout: new Lookout(reporter, clock),
    broker,
    database,
    clientId: mqtt.clientId,
    everyMs: notify.everyMs,
    send: (notification) => post(notify, notification),
    counts: reporter.metrics.notifications,
  });
  return { health, reporter, ...liveness, ledger, intake, notifier };
}

/** Runs until stopped. True if all that was received is stored. Throws if it cannot start. */
export async function runWorker(config: Config, options: RunOptions): Promise<boolean> {
  const { stop, hurry, program } = options;
  const stopped = new Promise<void>((resolve) => stop.addEventListener("abort", () => resolve()));
  const store = await openStore(config.database);
  const where = describeDatabase(config.database);
  const parts = assemble(config, store, stop);
  const { health, reporter, sightings, ledger, intake, notifier } = parts;
  for (const warning of config.warnings) health.warn(warning);
  const notice = accessNotice(config.http);
  if (notice) log.warn("{warning}", { warning: notice });

  const source = {
    store,
    lostAfter: config.lostAfter,
    fresh: sightings.fresh.bind(sightings),
    writtenUpTo: ledger.writtenUpTo.bind(ledger),
  };
  const app = createApp({ ...source, config, health, intake, reporter, notifier, program });
  const address = serve(config.http.listen, app.fetch);
  const prepared = health.prepareStore(where);
  await Promise.race([prepared, pause(FIRST_ATTEMPT_MS)]);
  const heardBefore = Date.now();
  const link = await openLink(config.mqtt, {
    intake,
    broker: health.broker,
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
    // The notifier does not wait for the database, since it must tell if that never comes.
    const finishing = [notifier?.run(stop)];
    if (await Promise.race([prepared, stopped])) {
      intake.start();
      health.watchStore();
      const onLost = reporter.lost.bind(reporter);
      new Sweep({ ...parts, store, clock, link, onLost }).run(stop);
      keepFleetTopic(
        { store, database: health.database, link },
        new Lookout(reporter, clock),
        stop,
      );
      finishing.push(ledger.run(stop));
    }
    await stopped;
    log.info("stopping, with {count} message(s) to store first", { count: intake.backlog.length });
    link.pause();
    await Promise.race([Promise.all([intake.idle(), ...finishing]), pause(DRAIN_MS, hurry)]);
  } finally {
    intake.abort();
    await link.close();
    await store.close();
  }
  return reportStop(parts, hurry);
}

/** True if nothing is left unstored. */
function reportStop({ intake, sightings }: Parts, hurry: AbortSignal): boolean {
  const count = intake.backlog.length;
  const unwritten = sightings.size;
  if (unwritten > 0) {
    log.error("the last-seen of {count} device(s) is not written", { count: unwritten });
  }
  if (count === 0) log.info("stopped");
  else {
    const when = hurry.aborted ? "a second signal" : "the deadline";
    log.error("stopped at {when} with {count} message(s) not stored", { when, count });
  }
  return count + unwritten === 0;
}
