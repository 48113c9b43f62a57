/** Moves messages from the backlog into the store, a batch at a time, never dropping one. */
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks, halves } from "../lib/lists.ts";
import { backoff, nextTurn, pause } from "../lib/time.ts";
import type { IdPolicy } from "../protocol/parse.ts";
import { othersSucceed } from "../registry/rehearsal.ts";
import { Locked, Refusal, type Store, type Transaction } from "../registry/store.ts";
import { Backlog, BATCH, type Message, type Queued } from "./backlog.ts";
import { applyBatch, type Result, type Rules } from "./batch.ts";
import { deviceIds, markSuperseded } from "./delivery.ts";
import { deliveriesOf, type Item, Parser } from "./item.ts";
import { type Known, KnownBytes } from "./known_bytes.ts";
import { noteRejections } from "./rejected.ts";
import { Waiting } from "./waiting.ts";

export interface Observer {
  /** The outcome is final: whatever it wrote is committed. */
  settled(item: Item, result: Result): void;
  /** As {@link settled}, for a heartbeat that was known by its bytes. */
  unchanged(device: Known): void;
  committed(seconds: number): void;
  retried(): void;
}

export interface IntakeOptions extends Pick<Rules, "keepDisabled" | "listened" | "sightings"> {
  store: Store;
  database: Condition;
  observer: Observer;
  idPolicy: IdPolicy;
  /** A pause this long ends a burst of redeliveries. */
  burstWaitMs?: number;
}

/** A lost race is gone on the next try, when the winner's row is visible; a real fault stays. */
const FAILURES_TO_REJECT = 3;
/** Time for a broker to send what it held back while a message waited. */
const CATCH_UP_MS = 2000;

export class Intake {
  readonly backlog = new Backlog();
  readonly waiting = new Waiting();
  readonly #options: IntakeOptions;
  readonly #abort = new AbortController();
  readonly #known: KnownBytes;
  readonly #startedAt = Date.now();
  #nap: AbortController | undefined;
  #started = false;
  #working: Promise<void> | undefined;
  #batchSince: number | undefined;
  #lastReceived = 0;
  #heldBack = { since: 0, until: 0 };

  constructor(options: IntakeOptions) {
    this.#options = options;
    this.#known = new KnownBytes({
      store: options.store,
      parser: new Parser(options.idPolicy),
      isWaiting: (id) => this.waiting.has(id),
      transaction: (work) =>
        this.#transaction(work).catch((error) => {
          options.observer.retried();
          throw error;
        }),
    });
  }

  /**
   * The monotonic time up to which silence is real; undefined for now. A waiting message may fill
   * the broker's window, and then nothing is known beyond the last one that got through.
   */
  get heardUpTo(): number | undefined {
    const { since, until } = this.#heldBack;
    const unstored = this.#batchSince ?? this.backlog.next?.receivedAt;
    return performance.now() < until ? Math.min(since, unstored ?? since) : unstored;
  }

  /** Until this is called, messages only queue. */
  start(): void {
    this.#started = true;
    this.#wake();
  }

  push(message: Message): void {
    this.backlog.add(message);
    this.#wake();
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
    const { backlog, waiting } = this;
    do {
      await this.#gather();
      const batch = backlog.take();
      this.#batchSince = batch[0]?.receivedAt;
      this.#lastReceived = batch.at(-1)?.receivedAt ?? this.#lastReceived;
      await this.#store(await this.#skipKnown(batch));
      this.#batchSince = undefined;
      if (waiting.size === 0) continue;
      this.#heldBack = { since: this.#lastReceived, until: Infinity };
      await waiting.retry(async ([first, ...rest]) => {
        for (const items of [[first], ...chunks(rest, BATCH.messages)]) await this.#store(items);
      });
      if (waiting.size === 0) this.#heldBack.until = performance.now() + CATCH_UP_MS;
      else if (backlog.queued === 0 && !this.#abort.signal.aborted) {
        await pause(waiting.pause, (this.#nap = new AbortController()).signal);
      }
    } while (backlog.length > 0 && !this.#abort.signal.aborted);
    this.#working = undefined;
  }

  /** Takes in what the sockets hold already. It does not wait for a batch to fill. */
  async #gather(): Promise<void> {
    const { backlog } = this;
    const { burstWaitMs = 50 } = this.#options;
    // A large message takes several reads. Stored one by one, each would rewrite much of an index.
    const turns = 1 + ((backlog.next?.payload.length ?? 0) >> 13);
    for (let quiet = 0; quiet < turns;) {
      const before = backlog.queued;
      // Redeliveries come in a burst that must not be cut short.
      const burst = backlog.next?.redelivered && !backlog.holdsWholeBatch && burstWaitMs > 0;
      await (burst ? pause(burstWaitMs) : nextTurn());
      if (backlog.holdsWholeBatch) return;
      quiet = backlog.queued > before ? 0 : quiet + (burst ? turns : 1);
    }
  }

  /** Settles the heartbeats that are known by their bytes, and gives the other messages, parsed. */
  async #skipKnown(batch: Queued[]): Promise<Item[]> {
    const sifted = await this.#known.sift(batch);
    for (const [i, one] of sifted.entries()) {
      if ("message" in one) continue;
      batch[i].settle();
      this.backlog.release(batch[i]);
      this.#options.observer.unchanged(one);
    }
    return sifted.filter((one) => "message" in one);
  }

  /**
   * An outage is waited out. Any other failure is some message's own, and halving, in order, finds
   * that message, or a size that a slow database can take. `suspect` says that one is among these.
   */
  async #store(all: Item[], suspect = false): Promise<void> {
    const { store, database, observer } = this.#options;
    const items = this.waiting.size > 0 ? all.filter((item) => !this.waiting.joins(item)) : all;
    for (let failures = 1; !this.#abort.signal.aborted; failures++) {
      try {
        return this.#settle(items, await this.#commit(items));
      } catch (error) {
        if (!(error instanceof Refusal)) observer.retried();
        if (!(error instanceof Refusal || error instanceof Locked)) {
          // To be the messages' own, a failure must lie between two signs that the database works.
          const workedBefore = suspect;
          suspect = await othersSucceed(store, error);
          if (!suspect && failures >= FAILURES_TO_REPORT) database.fail("intake", messageOf(error));
          if (!suspect) await pause(backoff(failures), this.#abort.signal);
          if (!suspect || !workedBefore) continue;
        }
        database.ok("intake");
        if (items.length === 1) return this.#storeAlone(items[0], error);
        if (error instanceof Locked) await this.#recogniseStored(items);
        for (const half of halves(items)) await this.#store(half, suspect);
        return;
      }
    }
  }

  /** Stored redeliveries are known only side by side, and a lock may have come before that look. */
  async #recogniseStored(items: Item[]): Promise<void> {
    const { store, keepDisabled } = this.#options;
    const again = deliveriesOf(items).filter(({ redelivered }) => redelivered);
    const ids = deviceIds(again);
    if (ids.length === again.length) return;
    const found = await store.devices({ ids }).catch(() => []);
    markSuperseded(again, new Map(found.map((one) => [one.details.id, one])), keepDisabled);
  }

  /** After `item` has failed alone, by its own fault or for a lock. */
  async #storeAlone(item: Item, error: unknown): Promise<void> {
    const delivery = item.delivery!;
    const cause = messageOf(error);
    if (error instanceof Locked) return this.waiting.add(item, cause);
    if (++item.failures < FAILURES_TO_REJECT) {
      return error instanceof Refusal ? this.#store([item]) : this.waiting.add(item, cause);
    }
    // The device was heard all the same. Of that, as much is stored as the database will take.
    if (!delivery.refused) delivery.refused = [`the database refused it: ${cause}`];
    else if (!delivery.keepStatus) delivery.keepStatus = true;
    else return this.#settle([item], [{ outcome: "rejected", reasons: delivery.refused }]);
    await this.#store([item]);
  }

  /** One result for each delivery. */
  async #commit(items: Item[]): Promise<Result[]> {
    const deliveries = deliveriesOf(items);
    if (deliveries.length === 0) return [];
    return await this.#transaction(async (transaction, rules) => {
      const explain = items[0].failures > 0;
      const results = await applyBatch(transaction, deliveries, { ...rules, explain });
      // If the commit's answer is lost, the next attempt may find these stored.
      for (const delivery of deliveries) delivery.redelivered = true;
      return results;
    });
  }

  async #transaction<T>(work: (transaction: Transaction, rules: Rules) => Promise<T>): Promise<T> {
    const { store, database, observer, keepDisabled, listened, sightings } = this.#options;
    const [started, startedAt] = [performance.now(), this.#startedAt];
    const result = await store.transaction((transaction) =>
      work(transaction, { now: Date.now(), startedAt, keepDisabled, listened, sightings })
    );
    observer.committed((performance.now() - started) / 1000);
    database.ok("intake");
    return result;
  }

  async #settle(items: Item[], stored: Result[]): Promise<void> {
    const { store, database, observer } = this.#options;
    let next = 0;
    const results = items.map(({ parsed }): Result =>
      parsed.kind === "rejected"
        ? { outcome: "rejected", reasons: parsed.reasons }
        : parsed.kind === "empty"
        ? { outcome: "ignored" }
        : stored[next++]
    );
    // One try, so that bad messages hold nothing up. The device's next one brings another.
    if (database.up && results.some(({ reasons }) => reasons)) {
      await noteRejections(store, items, results).catch(() => {});
    }
    for (const { message } of items) {
      message.settle();
      this.backlog.release(message);
    }
    items.forEach((item, i) => {
      this.#known.remember(item, results[i]);
      observer.settled(item, results[i]);
    });
  }
}
