/** Moves messages from the backlog into the store, a batch at a time, never dropping one. */
import { Pacer } from "../lib/paced.ts";
import { type Clock, earliest, type Monotonic, msBetween, msSince, plus } from "../lib/clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks, halves } from "../lib/lists.ts";
import { backoff, nextTurn } from "../lib/time.ts";
import type { ListeningClock } from "../liveness/listening_clock.ts";
import type { IdPolicy } from "../protocol/parse.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import type { IntakeStore } from "../registry/parts/intake.ts";
import { othersSucceed } from "../registry/rehearsal.ts";
import { datesOf } from "./arrival.ts";
import { Backlog, BATCH, type Message } from "./backlog.ts";
import { applyBatch, type Rules } from "./batch.ts";
import { afterFailure, deviceIds, markSuperseded, UNTRIED } from "./delivery.ts";
import { deliveriesOf, isValid, type Item, Parser, type ValidItem } from "./item.ts";
import { noteRejections } from "./rejected.ts";
import type { Result } from "./result.ts";
import type { Spool } from "./spool.ts";
import { Waiting } from "./waiting.ts";

export interface Observer {
  /** The outcome is final: whatever it wrote is committed. */
  settled(item: Item, result: Result): void;
  committed(seconds: number): void;
  retried(): void;
}

export interface IntakeOptions extends Omit<Rules, "now" | "listened" | "startedAt" | "explain"> {
  store: IntakeStore;
  clock: Clock;
  listeningClock: Pick<ListeningClock, "atMost" | "present">;
  database: Condition;
  observer: Observer;
  idPolicy: IdPolicy;
  spool?: Spool;
  /** A pause this long ends a burst of redeliveries. */
  burstWaitMs?: number;
}

/** Time for a broker to send what it kept back while a message waited. */
const CATCH_UP_MS = 2000;
const BURST_WAIT_MS = 50;
/** About how much of a message arrives in one turn of the event loop. */
const BYTES_PER_TURN = 8192;

export class Intake {
  readonly backlog: Backlog;
  /** When the latest message came, other than the broker's replay of a retained one. */
  lastArrival: Monotonic | undefined;
  readonly #waiting: Waiting;
  readonly #options: IntakeOptions;
  readonly #abort = new AbortController();
  readonly #parser: Parser;
  readonly #startedAt: Monotonic;
  /** Ends the pause before the next retry of a waiting message. */
  #nap: AbortController | undefined;
  #started = false;
  #working: Promise<void> | undefined;
  /** When the first message of the batch in hand was received. */
  #batchSince: Monotonic | undefined;
  #lastReceived: Monotonic;
  /**
   * A waiting message is not acknowledged, so the broker may have stopped sending. Then we know
   * nothing of the time `since` the last message that got through. `until` is set once none waits.
   */
  #blocked: { since: Monotonic; until?: Monotonic } | undefined;

  constructor(options: IntakeOptions) {
    const { clock } = options;
    this.#options = options;
    this.backlog = new Backlog(clock);
    this.#waiting = new Waiting(clock);
    this.#parser = new Parser(options.idPolicy);
    this.#startedAt = clock.monotonic();
    this.#lastReceived = clock.monotonic();
    for (const message of options.spool?.takeOver() ?? []) {
      this.backlog.add({ ...message, retained: false, redelivered: true, settle(): void {} });
    }
  }

  /** From when on messages may have been sent that are not stored yet; undefined if all are. */
  get unstoredSince(): Monotonic | undefined {
    const oldest = this.#batchSince ?? this.backlog.next?.receivedAt;
    if (!this.#blocked) return oldest;
    const { since, until } = this.#blocked;
    const caughtUp = until !== undefined && this.#options.clock.monotonic() >= until;
    return caughtUp ? oldest : earliest(since, oldest);
  }

  /** For how long the oldest message has been with us unstored, and why if that is known. */
  get delay(): { ms: number; cause?: string } {
    const now = this.#options.clock.monotonic();
    const waiting = this.#waiting.oldest;
    const oldest = earliest(
      now,
      waiting?.receivedAt,
      this.#batchSince,
      this.backlog.next?.receivedAt,
    );
    return { ms: msBetween(oldest, now), cause: waiting?.cause };
  }

  /** Whether a message of this device is set aside, to be tried again. */
  isWaiting(id: string): boolean {
    return this.#waiting.has(id);
  }

  /** Until this is called, messages only queue. */
  start(): void {
    this.#started = true;
    this.#wake();
  }

  push(message: Omit<Message, "receivedAt">): void {
    const { receivedAt } = this.backlog.add(message);
    if (!message.retained) this.lastArrival = receivedAt;
    this.#wake();
  }

  /** Puts all that is unstored on disk, so that its senders can be answered. Throws if it cannot. */
  keepOnDisk(): void {
    this.#options.spool?.keep(this.backlog.unstored);
  }

  /** Resolves when all is stored, or the intake is aborted or was never started. */
  async idle(): Promise<void> {
    await this.#working;
  }

  /** Gives up after the attempt in progress. What is left stays unacknowledged. */
  abort(): void {
    this.#abort.abort();
    this.#nap?.abort();
  }

  #wake(): void {
    this.#nap?.abort();
    this.#nap = undefined;
    if (this.#started) this.#working ??= this.#work();
  }

  async #work(): Promise<void> {
    const { backlog } = this;
    const pacer = new Pacer();
    do {
      await this.#gather();
      const batch = backlog.take();
      this.#batchSince = batch[0]?.receivedAt;
      this.#lastReceived = batch.at(-1)?.receivedAt ?? this.#lastReceived;
      this.#addToSpool();
      await this.#store(batch.map((message) => this.#parser.parse(message)));
      this.#batchSince = undefined;
      if (this.#waiting.size > 0) await this.#retryWaiting();
      this.#options.spool?.tidy(backlog.unstored);
      // Not before the first batch, which must be stored in the next turn: see the broker's client.
      if (backlog.length > 0) await pacer.giveWayIfDue();
    } while (backlog.length > 0 && !this.#abort.signal.aborted);
    this.#working = undefined;
  }

  /**
   * After a crash the whole spool is taken in, with what had been stored. So while it is in use,
   * newer messages go there too, and each device ends at its newest.
   */
  #addToSpool(): void {
    try {
      if (this.#options.spool?.isInUse) this.keepOnDisk();
    } catch {
      // A full disk must not stop the storing. The messages' dates still tell which is newer.
    }
  }

  async #retryWaiting(): Promise<void> {
    const waiting = this.#waiting;
    const since = this.#lastReceived;
    this.#blocked = { since };
    await waiting.retry(async ([first, ...rest]) => {
      // The first goes alone: if it must wait on, the others join it without a try.
      for (const items of [[first], ...chunks(rest, BATCH.messages)]) await this.#store(items);
    });
    if (waiting.size === 0) {
      this.#blocked = { since, until: plus(this.#options.clock.monotonic(), CATCH_UP_MS) };
    } else if (this.backlog.queued === 0 && !this.#abort.signal.aborted) {
      this.#nap = new AbortController();
      await this.#options.clock.pause(waiting.msToNextRetry, this.#nap.signal);
    }
  }

  /** Takes in what the sockets have received already. It does not wait for a batch to fill. */
  async #gather(): Promise<void> {
    const { backlog } = this;
    const { clock, burstWaitMs = BURST_WAIT_MS } = this.#options;
    // A large message takes several turns to arrive, and large ones are much cheaper in batches.
    const turnsToWait = 1 + Math.floor((backlog.next?.payload.length ?? 0) / BYTES_PER_TURN);
    let quietTurns = 0;
    while (quietTurns < turnsToWait) {
      const before = backlog.queued;
      // Redeliveries come in a burst that must not be cut short.
      const inBurst = backlog.next?.redelivered && !backlog.hasWholeBatch && burstWaitMs > 0;
      await (inBurst ? clock.pause(burstWaitMs) : nextTurn());
      const moreCame = backlog.queued > before;
      if (backlog.hasWholeBatch || (inBurst && !moreCame)) return;
      quietTurns = moreCame ? 0 : quietTurns + 1;
    }
  }

  /**
   * A failure that is no outage is some message's own. Halving finds that message, or a size of
   * batch that a slow database can take.
   */
  async #store(all: Item[]): Promise<void> {
    const parts = [{ items: all, workedBefore: false }];
    for (let part = parts.shift(); part; part = parts.shift()) {
      const items = this.#waiting.divert(part.items);
      const failure = await this.#attempt(items, part.workedBefore);
      if (!failure) continue;
      const { error, workedBefore } = failure;
      this.#options.database.ok("intake");
      const [first] = items;
      if (items.length === 1 && isValid(first)) {
        if (await this.#triesAgain(first, error)) parts.unshift({ items, workedBefore: false });
      } else {
        if (error instanceof Locked) await this.#recogniseStored(items);
        parts.unshift(...halves(items).map((items) => ({ items, workedBefore })));
      }
    }
  }

  /**
   * Stores them, waiting out an outage, or gives the failure that is their own.
   *
   * An unknown error could be either. It is blamed on the messages only if other writes succeeded
   * both before and after it; `workedBefore` says that they did before.
   */
  async #attempt(
    items: Item[],
    workedBefore: boolean,
  ): Promise<{ error: unknown; workedBefore: boolean } | void> {
    const { store, database, observer } = this.#options;
    for (let failures = 1; !this.#abort.signal.aborted; failures++) {
      try {
        return this.#settle(items, await this.#commit(items));
      } catch (error) {
        if (!(error instanceof Refusal)) observer.retried();
        if (error instanceof Refusal || error instanceof Locked) return { error, workedBefore };
        const worksNow = await othersSucceed(store, error);
        if (worksNow && workedBefore) return { error, workedBefore };
        workedBefore = worksNow;
        if (worksNow) continue;
        if (failures >= FAILURES_TO_REPORT) database.fail("intake", messageOf(error));
        await this.#options.clock.pause(backoff(failures), this.#abort.signal);
      }
    }
  }

  /**
   * Redeliveries that are stored already can be recognised only while a device's are together. The
   * batch does that after it has its locks, so if it did not get them, it is done here.
   */
  async #recogniseStored(items: Item[]): Promise<void> {
    const { store, keepDisabled } = this.#options;
    const again = deliveriesOf(items).filter(({ redelivered }) => redelivered);
    const ids = deviceIds(again);
    if (ids.length === again.length) return;
    const found = await store.devices({ ids }).catch(() => []);
    markSuperseded(again, new Map(found.map((one) => [one.details.id, one])), keepDisabled);
  }

  /** For an item that has failed alone. False if it now waits, or has been rejected. */
  async #triesAgain(item: ValidItem, error: unknown): Promise<boolean> {
    const cause = messageOf(error);
    const { delivery } = item;
    const { stage } = delivery;
    if (!(error instanceof Locked)) {
      if (stage.store === "last-seen") {
        await this.#settle([item], [{ outcome: "rejected", reasons: stage.reasons }]);
        return false;
      }
      delivery.stage = afterFailure(stage, cause);
      // An error that we do not know may pass, so the same is not tried again at once.
      if (error instanceof Refusal || delivery.stage.store !== "whole") return true;
    }
    this.#waiting.add(item, cause);
    return false;
  }

  /** One result for each delivery. */
  async #commit(items: Item[]): Promise<Result[]> {
    const deliveries = deliveriesOf(items);
    if (deliveries.length === 0) return [];
    const { store, clock, listeningClock, database, observer } = this.#options;
    const started = clock.monotonic();
    const results = await store.transaction(async (transaction) => {
      const valid = items.filter(isValid);
      const dates = datesOf(valid.map(({ message }) => message), clock);
      valid.forEach(({ delivery }, i) => delivery.arrivedAt = dates[i]);
      const now = clock.wall();
      const results = await applyBatch(transaction, deliveries, {
        ...this.#options,
        now,
        listened: listeningClock.atMost(),
        unbrokenFrom: listeningClock.present().unbrokenFrom,
        // By the clock as it is now, which may have been set since.
        startedAt: Math.floor(now - msSince(this.#startedAt, clock)),
        explain: deliveries[0].stage !== UNTRIED,
      });
      // If the commit's answer is lost, the next attempt may find these stored.
      for (const delivery of deliveries) delivery.redelivered = true;
      return results;
    });
    observer.committed(msSince(started, clock) / 1000);
    database.ok("intake");
    return results;
  }

  /** `stored` has the results of the valid items, in their order. */
  async #settle(items: Item[], stored: Result[]): Promise<void> {
    const { store, database, observer } = this.#options;
    let next = 0;
    const results = items.map((item) => isValid(item) ? stored[next++] : item.result);
    // Tried only once, so that bad messages delay nothing. The device's next one is another chance.
    if (database.up && results.some(({ outcome }) => outcome === "rejected")) {
      await noteRejections(store, items, results).catch(() => {});
    }
    for (const { message } of items) {
      message.settle();
      this.backlog.release(message);
    }
    items.forEach((item, i) => observer.settled(item, results[i]));
  }
}
