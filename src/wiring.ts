/** Makes the worker's parts, hands each what it needs, and sets them to work. */
import type { Config, NotifySettings, Target } from "./config/config.ts";
import type { Source } from "./fleet/source.ts";
import { Intake } from "./intake/intake.ts";
import type { Spool } from "./intake/spool.ts";
import { Agenda, type Chore } from "./lib/agenda.ts";
import type { Clock, Monotonic } from "./lib/clock.ts";
import { WorkerLeases } from "./liveness/worker_leases.ts";
import { LastSeenWriter } from "./liveness/last_seen_writer.ts";
import { Listening } from "./liveness/listening.ts";
import { ListeningSpans } from "./liveness/listening_spans.ts";
import { ListeningClock } from "./liveness/listening_clock.ts";
import { RegistryClock } from "./liveness/registry_clock.ts";
import { DeliveryCheck } from "./liveness/delivery_check.ts";
import { DeferredLastSeen } from "./liveness/deferred_last_seen.ts";
import { Sweep } from "./liveness/sweep.ts";
import { ClockCorrection } from "./liveness/clock_correction.ts";
import { Timeouts } from "./liveness/timeouts.ts";
import type { Link } from "./mqtt/link.ts";
import { fleetTopic } from "./notify/fleet_topic.ts";
import { PollSchedule } from "./notify/poll_schedule.ts";
import type { Notification } from "./notify/message.ts";
import { Notifier } from "./notify/notifier.ts";
import type { OutageNote } from "./notify/outage_note.ts";
import { Pinger } from "./notify/pinger.ts";
import { fingerprint, type ReceiverAnswer } from "./notify/webhook.ts";
import type { Store } from "./registry/store.ts";
import { Health } from "./report/health.ts";
import { Reporter } from "./report/reporter.ts";
import { describeDatabase, isServer } from "./stores/database.ts";

/** All that the parts know of the world, besides the link. */
export interface Outside {
  store: Store;
  clock: Clock;
  /** Sends one notification. */
  post(settings: NotifySettings, notification: Notification): Promise<ReceiverAnswer>;
  ping(target: Target): Promise<ReceiverAnswer>;
  outageNote: OutageNote;
  spool?: Spool;
  stop: AbortSignal;
}

export interface Parts {
  agenda: Agenda;
  health: Health;
  reporter: Reporter;
  timeouts: Timeouts;
  listeningClock: ListeningClock;
  deferred: DeferredLastSeen;
  /** Those that need the database and no link, and have nothing to finish on a stop. */
  chores: Chore[];
  lastSeenWriter: LastSeenWriter;
  intake: Intake;
  deliveryCheck: DeliveryCheck;
  notifier: Notifier | undefined;
  pinger: Pinger | undefined;
  fleetPolls: PollSchedule;
  source: Source;
  /** Resolves once {@link prepare} has read it. */
  clientSuffix: Promise<string>;
  /** Waits until the database can be used (true), or for the stop. Throws if it never can be. */
  prepare(): Promise<boolean>;
}

export function assemble(
  config: Config,
  { store, clock, post, ping, outageNote, spool, stop }: Outside,
): Parts {
  const { idPolicy, keepDisabled, lostAfter, lastSeenEveryMs, notify, mqtt } = config;
  const health = new Health(store, clock, stop);
  const { broker, database, group } = health;
  const reporter = new Reporter(clock);
  const timeouts = new Timeouts(store, lostAfter, clock);
  const listening = new Listening([broker, database, group], timeouts, clock);
  const agenda = new Agenda({ clock, database, pace: listening, stop });
  const newsPolls = new PollSchedule(listening, clock);
  const fleetPolls = new PollSchedule(listening, clock);
  reporter.onStatusChange = () => {
    newsPolls.noteStatusChange();
    fleetPolls.noteStatusChange();
    agenda.review();
  };
  const inShareGroup = mqtt.shareGroup !== undefined;
  // Any number of workers can reach a server. A file is shared only by the members of a group.
  const workerLeases = new WorkerLeases(store, clock, isServer(config.database) || inShareGroup);
  const registryClock = new RegistryClock(store, clock, isServer(config.database));
  const listeningSpans = new ListeningSpans({ store, registryClock, timeouts, notifies: !!notify });
  const base = { store, clock, listening, timeouts, workerLeases, listeningSpans, registryClock };
  const storedUpTo = (): Monotonic | undefined => deliveryCheck.storedUpTo;
  const listeningClock = new ListeningClock({ ...base, storedUpTo });
  const deferred = new DeferredLastSeen({ ...base, listeningClock });
  const liveness = { ...base, listeningClock, deferred };
  const clockCorrection = new ClockCorrection(liveness);
  const lastSeenWriter = new LastSeenWriter({ ...liveness, database, lastSeenEveryMs });
  const intake = new Intake({
    store,
    clock,
    database,
    observer: reporter,
    spool,
    idPolicy,
    keepDisabled,
    deleteReadings: config.deleteReadings,
    deferred,
    inShareGroup,
    listeningClock,
    lostAfter,
  });
  const sweep = new Sweep({ ...liveness, intake, onLost: reporter.lost.bind(reporter) });
  const { clientId } = mqtt;
  const deliveryCheck = new DeliveryCheck({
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
    polls: newsPolls,
    broker,
    database,
    group,
    listeningClock,
    listeningSpans,
    registryClock,
    isShared: workerLeases.isShared,
    outageNote,
    receiver: fingerprint(notify.url),
    clientId,
    settings: notify,
    lostAfter,
    fresh: deferred.fresh.bind(deferred),
    send: (notification) => post(notify, notification),
    counts: reporter.metrics.notifications,
    evidence: () => ({
      ...reporter.latestRefusals,
      topic: mqtt.topic,
      isEmbedded: reporter.link?.keepsMessages === false,
      brokerAnswers: broker.up,
    }),
  });
  const monitor = config.ping;
  const pinger = monitor && new Pinger({
    clock,
    settings: monitor,
    listening,
    storedUpTo,
    notifier,
    send: () => ping(monitor),
  });
  const clientSuffix = Promise.withResolvers<string>();
  const prepare = (): Promise<boolean> =>
    health.prepareStore(describeDatabase(config.database), async () => {
      clientSuffix.resolve(await store.clientSuffix());
      await listeningSpans.resume();
      await listeningClock.resume();
      await clockCorrection.begin();
    });
  const source = {
    store,
    clock,
    lostAfter,
    fresh: deferred.fresh.bind(deferred),
    known: listeningClock.writtenByAll.bind(listeningClock),
    listeningSpans,
  };
  return {
    agenda,
    health,
    reporter,
    timeouts,
    listeningClock,
    deferred,
    chores: [health, listening, listeningClock, clockCorrection, sweep, ...pinger ? [pinger] : []],
    lastSeenWriter,
    intake,
    deliveryCheck,
    notifier,
    pinger,
    fleetPolls,
    source,
    clientSuffix: clientSuffix.promise,
    prepare,
  };
}

/**
 * Starts the intake and all that is done again and again, once the database `isReady` for it.
 * Gives what a stop has to wait for.
 */
export async function startWork(
  parts: Parts,
  link: Link,
  isReady: Promise<boolean>,
): Promise<Promise<void>[]> {
  const { agenda, health, reporter, notifier, deliveryCheck, lastSeenWriter } = parts;
  reporter.link = deliveryCheck.link = link;
  // The notifier does not wait for the database, since it must tell if that never comes.
  const finishing = notifier ? [agenda.repeat(notifier)] : [];
  // Nor does this, since the other workers must hear if we cannot store.
  agenda.repeat(deliveryCheck);
  if (!await isReady) return finishing;
  parts.intake.start();
  for (const chore of parts.chores) agenda.repeat(chore);
  agenda.repeat(fleetTopic({ ...parts.source, database: health.database, link }, parts.fleetPolls));
  return [...finishing, agenda.repeat(lastSeenWriter).then(() => lastSeenWriter.close())];
}
