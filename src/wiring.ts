/** Makes the worker's parts and hands each what it needs. None is started here. */
import type { Config, NotifySettings } from "./config/config.ts";
import type { Source } from "./fleet/source.ts";
import { Intake } from "./intake/intake.ts";
import type { Spool } from "./intake/spool.ts";
import { Agenda, type Chore } from "./lib/agenda.ts";
import type { Clock } from "./lib/clock.ts";
import { Crew } from "./liveness/crew.ts";
import { Ledger } from "./liveness/ledger.ts";
import { Listening } from "./liveness/listening.ts";
import { Logbook } from "./liveness/logbook.ts";
import { Odometer } from "./liveness/odometer.ts";
import { Proof } from "./liveness/proof.ts";
import { Sightings } from "./liveness/sightings.ts";
import { Sweep } from "./liveness/sweep.ts";
import { Timekeeper } from "./liveness/timekeeper.ts";
import { Timeouts } from "./liveness/timeouts.ts";
import type { Link } from "./mqtt/link.ts";
import { fleetTopic } from "./notify/fleet_topic.ts";
import { Lookout } from "./notify/lookout.ts";
import type { Notification } from "./notify/message.ts";
import { Notifier } from "./notify/notifier.ts";
import type { OutageNote } from "./notify/outage_note.ts";
import { type Answer, fingerprint } from "./notify/webhook.ts";
import type { Store } from "./registry/store.ts";
import { Health } from "./report/health.ts";
import { Reporter } from "./report/reporter.ts";
import { describeDatabase, isServer } from "./stores/database.ts";

/** All that the parts know of the world, besides the link. */
export interface Outside {
  store: Store;
  clock: Clock;
  /** Sends one notification. */
  post(settings: NotifySettings, notification: Notification): Promise<Answer>;
  outageNote: OutageNote;
  spool?: Spool;
  stop: AbortSignal;
}

export interface Parts {
  agenda: Agenda;
  health: Health;
  reporter: Reporter;
  listening: Listening;
  odometer: Odometer;
  crew: Crew;
  timekeeper: Timekeeper;
  timeouts: Timeouts;
  sightings: Sightings;
  logbook: Logbook;
  ledger: Ledger;
  intake: Intake;
  proof: Proof;
  notifier: Notifier | undefined;
  fleetLookout: Lookout;
  source: Source;
  /** Resolves once {@link prepare} has read it. */
  clientSuffix: Promise<string>;
  /** Waits until the database can be used (true), or for the stop. Throws if it never can be. */
  prepare(): Promise<boolean>;
}

/** Each part is given only those made before it. */
export function assemble(
  config: Config,
  { store, clock, post, outageNote, spool, stop }: Outside,
): Parts {
  const { idPolicy, keepDisabled, lostAfter, lastSeenEveryMs, notify, mqtt } = config;
  const health = new Health(store, clock, stop);
  const { broker, database, group } = health;
  const reporter = new Reporter(clock);
  const timeouts = new Timeouts(store, lostAfter, clock);
  const listening = new Listening([broker, database, group], timeouts, clock);
  const agenda = new Agenda({ clock, database, pace: listening, stop });
  const newsLookout = new Lookout(listening, clock);
  const fleetLookout = new Lookout(listening, clock);
  reporter.onStatusChange = () => {
    newsLookout.noteStatusChange();
    fleetLookout.noteStatusChange();
    agenda.review();
  };
  const odometer = new Odometer(listening, clock);
  const inShareGroup = mqtt.shareGroup !== undefined;
  // Any number of workers can reach a server. A file is shared only by the members of a group.
  const isShared = isServer(config.database) || inShareGroup;
  const crew = new Crew({ store, clock, listening, odometer, isShared });
  const sightings = new Sightings({ store, clock, listening, odometer, crew, timeouts });
  const logbook = new Logbook(store, timeouts);
  const timekeeper = new Timekeeper({ store, clock, listening, sightings, logbook });
  const liveness = { listening, odometer, crew, timeouts, sightings, logbook, timekeeper };
  const ledger = new Ledger({ clock, database, ...liveness, lastSeenEveryMs });
  const intake = new Intake({
    store,
    clock,
    database,
    observer: reporter,
    spool,
    idPolicy,
    keepDisabled,
    deleteReadings: config.deleteReadings,
    sightings,
    inShareGroup,
    crew,
    lostAfter,
  });
  const { clientId } = mqtt;
  const proof = new Proof({
    clock,
    timeouts,
    broker,
    database,
    group,
    intake,
    inShareGroup,
  });
  const notifier = notify && new Notifier({
    store,
    clock,
    lookout: newsLookout,
    broker,
    database,
    group,
    ledger,
    outageNote,
    receiver: fingerprint(notify.url),
    clientId,
    settings: notify,
    lostAfter,
    fresh: sightings.fresh.bind(sightings),
    send: (notification) => post(notify, notification),
    counts: reporter.metrics.notifications,
  });
  const clientSuffix = Promise.withResolvers<string>();
  const prepare = (): Promise<boolean> =>
    health.prepareStore(describeDatabase(config.database), async () => {
      clientSuffix.resolve(await store.clientSuffix());
      await logbook.resume();
      await crew.resume();
      await timekeeper.begin();
    });
  const source = {
    store,
    clock,
    lostAfter,
    fresh: sightings.fresh.bind(sightings),
    known: ledger.known.bind(ledger),
    logbook,
  };
  return {
    agenda,
    health,
    reporter,
    ...liveness,
    ledger,
    intake,
    proof,
    notifier,
    fleetLookout,
    source,
    clientSuffix: clientSuffix.promise,
    prepare,
  };
}

/** What is done again and again once the database is ready, but for the ledger, the proof and the notifier. */
export function choresOf(parts: Parts, { store, clock }: Outside, link: Link): Chore[] {
  const { health, listening, timekeeper, reporter, fleetLookout } = parts;
  return [
    health,
    listening,
    timekeeper,
    new Sweep({ ...parts, store, clock, onLost: reporter.lost.bind(reporter) }),
    fleetTopic({ store, database: health.database, link }, fleetLookout),
  ];
}
