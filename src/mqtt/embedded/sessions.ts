/**
 * Decides who gets each message, and bounds what is kept for them. All of it happens at once, in the
 * order of the calls, so no message can overtake another. Announcements are not kept here.
 */
import { type Clock, type Monotonic, msSince } from "../../lib/clock.ts";
import { Subscriptions } from "./filters.ts";
import { type Login, publicationOf, type Will } from "./login.ts";
import { COST, costOf, Memory, share, type Shared } from "./memory.ts";
import { detached, type Publication } from "./publication.ts";
import { Retained } from "./retained.ts";
import { type Delivery, Session, type Subscription, type Wire } from "./session.ts";

const MIB = 2 ** 20;
const LIMITS = { sessions: 28 * MIB, subscriptions: 4 * MIB };
/** Ending absent sessions makes room. When there are none left to end, this is the hard limit. */
const OVERDRAFT = 1.1;
/** When memory is short, a session that is larger pays first. */
const LARGE_BYTES = 64 * 1024;
const RETAIN_HANDLING = { always: 0, ifNew: 1 };

export interface SessionsOptions {
  clock: Clock;
  reached(limit: string): void;
  onWill(publication: Publication): void;
}

/** What is to happen to an absent session by itself. */
interface Countdown {
  leftAt: Monotonic;
  will: Will | undefined;
}

export class Sessions {
  readonly #all = new Map<string, Session>();
  readonly #subscriptions = new Subscriptions<Session, Subscription>();
  readonly #retained: Retained;
  readonly #memory = new Memory();
  /** The longest absent first. */
  readonly #absent = new Set<Session>();
  readonly #absentAndLarge = new Set<Session>();
  readonly #countdowns = new Map<Session, Countdown>();

  constructor(readonly options: SessionsOptions) {
    this.#retained = new Retained(options.clock, options.reached);
  }

  wireOf(id: string): Wire | undefined {
    return this.#all.get(id)?.wire;
  }

  /** Resumes the client's session, or starts a new one. It must not be connected. */
  connect(
    { clientId, cleanStart, expiryMs }: Pick<Login, "clientId" | "cleanStart" | "expiryMs">,
  ): { session: Session; isResumed: boolean } {
    const old = this.#all.get(clientId);
    if (old && cleanStart) this.#end(old);
    else if (old) this.#countDown(old);
    const resumed = this.#all.get(clientId);
    if (resumed) this.#endAbsence(resumed);
    const session = resumed ?? new Session(clientId, this.#memory, this.options.clock);
    session.expiryMs = expiryMs;
    this.#all.set(clientId, session);
    return { session, isResumed: resumed !== undefined };
  }

  disconnect(session: Session, will: Will | undefined): void {
    session.detach();
    session.charge(absenceCost(session) + (will ? willCost(will) : 0));
    this.#absent.add(session);
    if (will || session.expiryMs < Infinity) {
      this.#countdowns.set(session, { leftAt: this.options.clock.monotonic(), will });
    }
    this.#noteSize(session);
    this.#countDown(session);
    this.#makeRoom();
  }

  /** Publishes the wills that are due, and ends the sessions that have expired. */
  tick(): void {
    for (const session of this.#countdowns.keys()) this.#countDown(session);
  }

  /** False if the session has too many. Retained messages follow when it is next pumped. */
  subscribe(
    session: Session,
    filter: string,
    subscription: Subscription,
    retainHandling: number,
  ): boolean {
    const isNew = !session.filters.has(filter);
    const mostBytes = this.#isOverdrawn ? LARGE_BYTES : LIMITS.subscriptions;
    if (isNew && session.ownBytes + filterCost(filter) > mostBytes) {
      this.options.reached(
        `the client ${nameOf(session)} has too many subscriptions, so more are refused`,
      );
      return false;
    }
    if (isNew) session.charge(filterCost(filter));
    session.filters.add(filter);
    this.#subscriptions.add(filter, session, subscription);
    const wantsRetained = retainHandling === RETAIN_HANDLING.always ||
      (retainHandling === RETAIN_HANDLING.ifNew && isNew);
    if (wantsRetained) session.feed(filter, this.#retainedFor(filter, subscription));
    return true;
  }

  /** False if there was no such subscription. */
  unsubscribe(session: Session, filter: string): boolean {
    if (!session.filters.delete(filter)) return false;
    session.charge(-filterCost(filter));
    session.feed(filter);
    this.#subscriptions.remove(filter, session);
    return true;
  }

  /** The worker's own are retained whatever the limit. */
  publishOwn(publication: Publication): void {
    if (publication.retain) this.#retained.store(publication, true);
    this.#pass(publication);
  }

  /** If subscribers are behind, gives a promise that the publisher should wait for. */
  publish(publication: Publication): Promise<unknown> | undefined {
    if (publication.retain) this.#retained.store(publication, false);
    return this.#pass(publication);
  }

  #pass(publication: Publication): Promise<unknown> | undefined {
    const shared = share(publication);
    const waits: Promise<unknown>[] = [];
    for (const [session, all] of this.#subscriptions.matching(publication.topic)) {
      const isSender = session.id === publication.sender;
      const matches = isSender ? all.filter(({ noLocal }) => !noLocal) : all;
      const delivery = deliveryFor(shared, matches);
      if (matches.length === 0 || (delivery.qos === 0 && !session.wire)) continue;
      if (!session.deliver(delivery, !this.#isOverdrawn)) this.#dropped(session);
      this.#noteSize(session);
      // Its acknowledgements would be among what we no longer read.
      const wait = !isSender && session.roomAgain();
      if (wait) waits.push(wait);
    }
    if (shared.keepers > 0) shared.publication = detached(publication);
    this.#makeRoom();
    return waits.length > 0 ? Promise.all(waits) : undefined;
  }

  *#retainedFor(filter: string, subscription: Subscription): Generator<Delivery> {
    for (const publication of this.#retained.matching(filter)) {
      yield { ...deliveryFor(share(publication), [subscription]), retain: true };
    }
  }

  get #isOverdrawn(): boolean {
    return this.#memory.bytes > LIMITS.sessions * OVERDRAFT;
  }

  #dropped(session: Session): void {
    const cause = session.wire && session.isFull
      ? `the subscriber ${nameOf(session)} has stopped reading, or is too slow`
      : "a session's queue is full";
    this.options.reached(`${cause}, so newer messages for it are dropped`);
  }

  #noteSize(session: Session): void {
    if (!session.wire && sizeOf(session) > LARGE_BYTES) this.#absentAndLarge.add(session);
  }

  #makeRoom(): void {
    while (this.#memory.bytes > LIMITS.sessions) {
      const largest = this.#absentAndLarge.values()
        .reduce<Session | undefined>((a, b) => a && sizeOf(a) >= sizeOf(b) ? a : b, undefined);
      const session = largest ?? this.#absent.values().next().value;
      if (!session) return;
      this.options.reached(
        `sessions take ${LIMITS.sessions / MIB} MiB, so absent ones are ended, the largest first`,
      );
      this.#end(session);
    }
  }

  #countDown(session: Session): void {
    const countdown = this.#countdowns.get(session);
    if (!countdown) return;
    const absentMs = msSince(countdown.leftAt, this.options.clock);
    if (absentMs >= session.expiryMs) return this.#end(session);
    const { will } = countdown;
    if (!will || absentMs < (will.willDelayMs ?? 0)) return;
    countdown.will = undefined;
    session.charge(-willCost(will));
    if (session.expiryMs === Infinity) this.#countdowns.delete(session);
    this.options.onWill(publicationOf(will, session.id, this.options.clock));
  }

  /** Gives the will, if that has not been published. */
  #endAbsence(session: Session): Will | undefined {
    const { will } = this.#countdowns.get(session) ?? {};
    session.charge(-absenceCost(session) - (will ? willCost(will) : 0));
    this.#absent.delete(session);
    this.#absentAndLarge.delete(session);
    this.#countdowns.delete(session);
    return will;
  }

  #end(session: Session): void {
    const will = this.#endAbsence(session);
    for (const filter of session.filters) this.unsubscribe(session, filter);
    session.end();
    this.#all.delete(session.id);
    if (will) this.options.onWill(publicationOf(will, session.id, this.options.clock));
  }
}

/** Overlapping filters bring one copy, at the highest QoS and with all their identifiers. */
function deliveryFor(shared: Shared, matches: Subscription[]): Delivery {
  const { qos, retain } = shared.publication;
  return {
    shared,
    qos: Math.min(qos, Math.max(...matches.map((one) => one.qos))),
    retain: retain && matches.some(({ keepsRetain }) => keepsRetain),
    subscriptionIds: matches.flatMap(({ id }) => id ?? []),
  };
}

function nameOf({ id }: Session): string {
  return id.slice(0, 100);
}

function sizeOf({ ownBytes, queuedBytes }: Session): number {
  return ownBytes + queuedBytes;
}

function absenceCost({ id }: Session): number {
  return COST.session + 2 * id.length;
}

function filterCost(filter: string): number {
  return COST.subscription + 2 * filter.length;
}

function willCost(will: Will): number {
  return costOf({ ...will, properties: will.passedOn });
}
