/**
 * Decides who gets each message, and bounds what is kept for them. All of it happens at once, in the
 * order of the calls, so no message can overtake another. Announcements are not kept here.
 */
import { type Clock, type Monotonic, msSince, plus } from "../../lib/clock.ts";
import { Budget, BUDGET_MIB, copyOf, COST, share } from "./budget.ts";
import { type Login, publicationOf, type Will } from "./login.ts";
import { detached, type Publication } from "./publication.ts";
import { Feed, Retained } from "./retained.ts";
import { REASON } from "./rules.ts";
import { type Subscription, termsOf, type Wire } from "./outgoing.ts";
import { Session } from "./session.ts";
import { servedFilters, Subscriptions } from "./subscriptions.ts";
import { pathBytes } from "./topic_tree.ts";

const MIB = 2 ** 20;
const MOST_FILTER_BYTES = 8 * MIB;
const RETAIN_HANDLING = { always: 0, ifNew: 1 };

export interface SessionsOptions {
  clock: Clock;
  reached(limit: string): void;
  onWill(publication: Publication): void;
  /** Asks for {@link Sessions.tick} at that time. */
  tickBy(time: Monotonic): void;
}

/** What is to happen to an absent session by itself. */
interface Countdown {
  leftAt: Monotonic;
  will: Will | undefined;
}

export class Sessions {
  readonly budget = new Budget<Session>();
  readonly #all = new Map<string, Session>();
  readonly #subscriptions = new Subscriptions();
  readonly #retained: Retained;
  /** The longest absent first. */
  readonly #absent = new Set<Session>();
  readonly #countdowns = new Map<Session, Countdown>();
  #isMakingRoom = false;

  constructor(readonly options: SessionsOptions) {
    this.#retained = new Retained(options.clock, options.reached);
  }

  get hasSubscribers(): boolean {
    return this.#subscriptions.bytes > 0;
  }

  wireOf(id: string): Wire | undefined {
    return this.#all.get(id)?.wire;
  }

  /** Resumes the client's session, or starts a new one. It must not be connected. */
  connect(
    login: Pick<Login, "clientId" | "cleanStart" | "expiryMs" | "version">,
  ): { session: Session; isResumed: boolean } {
    const old = this.#all.get(login.clientId);
    if (old && login.cleanStart) this.#end(old);
    else if (old) this.#countDown(old);
    const resumed = this.#all.get(login.clientId);
    if (resumed) this.#endAbsence(resumed);
    const session = resumed ?? this.#start(login.clientId);
    session.expiryMs = login.expiryMs;
    session.version = login.version;
    return { session, isResumed: resumed !== undefined };
  }

  disconnect(session: Session, will: Will | undefined): void {
    session.detach();
    session.charge(will?.cost ?? 0);
    this.#absent.add(session);
    this.#countdowns.set(session, { leftAt: this.options.clock.monotonic(), will });
    this.#countDown(session);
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
    if (isNew && session.filterBytes + filterCost(filter) > MOST_FILTER_BYTES) {
      this.options.reached(
        `the client ${nameOf(session)} has too many subscriptions, so more are refused`,
      );
      return false;
    }
    this.#chargeLevels(() => this.#subscriptions.add(filter, session, subscription));
    session.filters.add(filter);
    if (isNew) this.#chargeFilter(session, filter, 1);
    const wantsRetained = retainHandling === RETAIN_HANDLING.always ||
      (retainHandling === RETAIN_HANDLING.ifNew && isNew);
    if (!wantsRetained) return true;
    const feed = new Feed(this.#retained, filter);
    if (!session.outgoing.enqueue({ feed, subscription })) this.#dropped(session);
    return true;
  }

  /** False if there was no such subscription. */
  unsubscribe(session: Session, filter: string): boolean {
    if (!session.filters.delete(filter)) return false;
    this.#chargeLevels(() => this.#subscriptions.remove(filter, session));
    this.#chargeFilter(session, filter, -1);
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

  /** Ends sessions until the budget is kept. Their wills may need room too, which this loop makes. */
  makeRoom(): void {
    if (this.#isMakingRoom) return;
    this.#isMakingRoom = true;
    try {
      while (this.budget.isExceeded) {
        const session = this.#nextToPay();
        if (!session) return;
        const remedy = session.wire
          ? `the client ${nameOf(session)}, which holds the most, is thrown out`
          : "absent ones are ended, the largest first";
        this.options.reached(`sessions take ${BUDGET_MIB} MiB, so ${remedy}`);
        session.wire?.close(REASON.overQuota);
        if (!session.hasEnded) this.#end(session);
      }
    } finally {
      this.#isMakingRoom = false;
    }
  }

  /**
   * Abandoned sessions fill the budget in time, and must not cost a client its connection. But
   * connected clients cannot take more than half of it from the devices that sleep.
   */
  #nextToPay(): Session | undefined {
    const large = [...this.budget.large];
    const connected = large.filter(({ wire }) => wire);
    const connectedBytes = connected.reduce((sum, { bytes }) => sum + bytes, 0);
    return largest(large.filter(({ wire }) => !wire)) ??
      (connectedBytes > BUDGET_MIB * MIB / 2 ? largest(connected) : undefined) ??
      this.#absent.values().next().value ??
      largest(this.#all.values());
  }

  #pass(publication: Publication): Promise<unknown> | undefined {
    if (!this.hasSubscribers) return undefined;
    const shared = share(publication);
    const waits: Promise<unknown>[] = [];
    const mayWait = !(this.#isMakingRoom && this.budget.isOverdrawn);
    for (const [session, matches] of this.#subscriptions.matching(publication)) {
      const hadRoom = servedFilters(session, matches).every((subscription) => {
        const copy = copyOf(shared, termsOf(publication, subscription));
        if (copy.qos === 0 && !session.wire) return true;
        return (mayWait || session.outgoing.queuedBytes === 0) && session.outgoing.enqueue(copy);
      });
      if (!hadRoom) this.#dropped(session);
      session.wire?.pumpSoon();
      // Its acknowledgements would be among what we no longer read.
      const wait = session.id !== publication.sender && session.outgoing.roomAgain();
      if (wait) waits.push(wait);
    }
    if (shared.keepers > 0) shared.publication = detached(publication);
    this.makeRoom();
    return waits.length > 0 ? Promise.all(waits) : undefined;
  }

  #dropped(session: Session): void {
    const cause = session.wire
      ? `the subscriber ${nameOf(session)} has stopped reading, or is too slow`
      : "a session's queue is full";
    this.options.reached(`${cause}, so newer messages for it are dropped`);
  }

  #chargeLevels(change: () => void): void {
    this.budget.bytes -= this.#subscriptions.bytes;
    change();
    this.budget.bytes += this.#subscriptions.bytes;
  }

  #chargeFilter(session: Session, filter: string, sign: 1 | -1): void {
    session.filterBytes += sign * filterCost(filter);
    this.budget.bytes += sign * (COST.subscription + 2 * filter.length);
    this.budget.weigh(session);
  }

  #countDown(session: Session): void {
    const countdown = this.#countdowns.get(session);
    if (!countdown) return;
    const { leftAt, will } = countdown;
    const absentMs = msSince(leftAt, this.options.clock);
    if (absentMs >= session.expiryMs) return this.#end(session);
    const willAfterMs = will ? will.willDelayMs ?? 0 : Infinity;
    const isWillDue = absentMs >= willAfterMs;
    const nextMs = Math.min(session.expiryMs, isWillDue ? Infinity : willAfterMs);
    if (nextMs === Infinity) this.#countdowns.delete(session);
    else this.options.tickBy(plus(leftAt, nextMs));
    if (!isWillDue) return;
    countdown.will = undefined;
    session.charge(-(will?.cost ?? 0));
    this.#publishWill(session, will);
  }

  #start(id: string): Session {
    const session = new Session(id, this.budget, this.options.clock);
    session.charge(COST.session + 2 * id.length);
    this.#all.set(id, session);
    return session;
  }

  /** Gives the will, if that has not been published. */
  #endAbsence(session: Session): Will | undefined {
    const { will } = this.#countdowns.get(session) ?? {};
    session.charge(-(will?.cost ?? 0));
    this.#absent.delete(session);
    this.#countdowns.delete(session);
    return will;
  }

  #end(session: Session): void {
    const will = this.#endAbsence(session);
    for (const filter of session.filters) this.unsubscribe(session, filter);
    session.end();
    this.#all.delete(session.id);
    this.#publishWill(session, will);
  }

  #publishWill({ id }: Session, will: Will | undefined): void {
    if (will) this.options.onWill(publicationOf(will, id, this.options.clock));
  }
}

function largest(sessions: Iterable<Session>): Session | undefined {
  let found: Session | undefined;
  for (const session of sessions) if (!found || session.bytes > found.bytes) found = session;
  return found;
}

function nameOf({ id }: Session): string {
  return id.slice(0, 100);
}

function filterCost(filter: string): number {
  return COST.subscription + 2 * filter.length + pathBytes(filter);
}
