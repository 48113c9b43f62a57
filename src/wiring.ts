/** Makes the worker's parts and hands each what it needs. None is started here. */
import type { Config, NotifySettings } from "./config/config.ts";
import type { Source } from "./fleet/source.ts";
import { Intake } from "./intake/intake.ts";
import type { Chore } from "./lib/chore.ts";
import type { Clock } from "./lib/clock.ts";
import { Ledger } from "./liveness/ledger.ts";
import { Listening } from "./liveness/listening.ts";
import { Sightings } from "./liveness/sightings.ts";
import { Sweep } from "./liveness/sweep.ts";
import { Timeouts } from "./liveness/timeouts.ts";
import type { Link } from "./mqtt/link.ts";
import { fleetTopic } from "./notify/fleet_topic.ts";
import { Lookout } from "./notify/lookout.ts";
import type { Notification } from "./notify/message.ts";
import { Notifier } from "./notify/notifier.ts";
import type { Answer } from "./notify/webhook.ts";
import type { Store } from "./registry/store.ts";
import { Health } from "./report/health.ts";
import { Reporter } from "./report/reporter.ts";

/** All that the parts know of the world, besides the link. */
export interface Outside {
  store: Store;
  clock: Clock;
  /** Sends one notification. */
  post(settings: NotifySettings, notification: Notification): Promise<Answer>;
  stop: AbortSignal;
}

export interface Parts {
  health: Health;
  reporter: Reporter;
  listening: Listening;
  timeouts: Timeouts;
  sightings: Sightings;
  ledger: Ledger;
  intake: Intake;
  notifier: Notifier | undefined;
  source: Source;
}

/** Each part is given only those made before it. */
export function assemble(config: Config, { store, clock, post, stop }: Outside): Parts {
  const { idPolicy, keepDisabled, lostAfter, lastSeenEveryMs, notify, mqtt } = config;
  const health = new Health(store, clock, stop);
  const { broker, database } = health;
  const reporter = new Reporter(clock);
  const listening = new Listening([broker, database], clock);
  const timeouts = new Timeouts(store, lostAfter, clock);
  const sightings = new Sightings(store, clock);
  const inShareGroup = mqtt.shareGroup !== undefined;
  const shared = inShareGroup || "url" in config.database;
  const liveness = { listening, timeouts, sightings };
  const ledger = new Ledger({ store, clock, database, ...liveness, lastSeenEveryMs, shared });
  const intake = new Intake({
    store,
    clock,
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
  const source = {
    store,
    clock,
    lostAfter,
    fresh: sightings.fresh.bind(sightings),
    writtenUpTo: ledger.writtenUpTo.bind(ledger),
  };
  return { health, reporter, ...liveness, ledger, intake, notifier, source };
}

/** What is done again and again once the database is ready, but for the ledger and the notifier. */
export function choresOf(parts: Parts, { store, clock }: Outside, link: Link): Chore[] {
  const { health, listening, reporter } = parts;
  return [
    health,
    listening,
    new Sweep({ ...parts, store, clock, link, onLost: reporter.lost.bind(reporter) }),
    fleetTopic({ store, database: health.database, link }, new Lookout(reporter, clock)),
  ];
}
