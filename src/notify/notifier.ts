/**
 * Tells the receiver of lost devices and of our own outages.
 *
 * No event is queued. Each message is the difference between what the receiver was last told and
 * what is so now, whoever changed it. Devices are marked as uncertain before the request, so that
 * after a crash they are told of again, even if they have changed back meanwhile.
 */
import { getLogger } from "@logtape/logtape";
import type { Chore } from "../lib/chore.ts";
import {
  type Clock,
  latest,
  type Monotonic,
  msBetween,
  plus,
  type WallTime,
} from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { NotifierState, Told } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { type Lookout, TICK_MS } from "./lookout.ts";
import { aboutDevices, aboutOutage, aboutReturn, type Notification } from "./message.ts";
import { findNews, type News } from "./news.ts";
import { LEASE_MS, Turn, TurnLost, waitMs } from "./turn.ts";
import type { Answer } from "./webhook.ts";

const log = getLogger("discovery");

const OUTAGE_TO_TELL_MS = 5 * 60_000;
const RETRY_MS = { first: 2000, longest: 5 * 60_000 };

type Watched = Pick<Condition, "up" | "downSince" | "cause">;

export interface NotifierOptions {
  store: DeviceFinder & NoticeStore & Pick<Upkeep, "ping">;
  clock: Clock;
  lookout: Lookout;
  broker: Watched;
  database: Watched;
  /** Names this worker, the same after a restart. */
  clientId: string;
  everyMs: number;
  send(notification: Notification): Promise<Answer>;
  counts: { sent: number; failed: number };
}

/** One message, and what to record of it. */
interface Draft {
  notification: Notification;
  news: News[];
  ifTaken: Partial<NotifierState>;
}

export class Notifier implements Chore {
  readonly what = "work out whom to tell of";
  readonly everyMs = TICK_MS;
  /** Of the latest request by any worker, if it failed. */
  failure: NotifierState["failure"];
  readonly #options: NotifierOptions;
  #notBefore: Monotonic;
  /** This cannot be recorded in the database, so each worker tells of that outage for itself. */
  #toldDatabaseDown = false;
  /** The answer has come, but the database has not taken its record yet. */
  #unrecorded: (() => Promise<void>) | undefined;

  constructor(options: NotifierOptions) {
    this.#options = options;
    this.#notBefore = options.clock.monotonic();
  }

  async tick(): Promise<void> {
    const { store, clock, database, lookout } = this.#options;
    if (database.up) await this.#recordAnswer();
    if (clock.monotonic() >= this.#notBefore) await this.#tellOfDatabase();
    if (!database.up || !lookout.takeLook()) return;

    const state = await store.notifierState();
    this.failure = state?.failure;
    const now = await store.ping();
    const wait = Math.max(waitMs(state, now), msBetween(clock.monotonic(), this.#notBefore));
    if (wait > 0) return lookout.lookWithin(wait);
    // Looked at first without the turn, so that a quiet fleet costs no write.
    if (this.#brokerDraft(state ?? {}, now) || (await findNews(store)).length > 0) {
      await this.#tell();
    }
  }

  async #tell(): Promise<void> {
    const { store, everyMs, lookout } = this.#options;
    const turn = await Turn.take(store, Math.max(LEASE_MS, everyMs));
    if (!turn) return;
    const draft = this.#brokerDraft(turn.state, await store.ping()) ?? await this.#devicesDraft();
    if (!draft) return await turn.end(0);
    const { notification, news, ifTaken } = draft;
    await turn.record(news.map(({ device }) => [device.id, { device, certain: false }]));

    const { outcome, pauseMs } = await this.#send(notification);
    const changes = { ...outcome === "taken" && ifTaken, failure: this.failure };
    lookout.lookWithin(pauseMs);
    this.#unrecorded = async (): Promise<void> => {
      if (outcome === "taken") {
        await turn.record(news.map((one) => [one.device.id, afterTelling(one)]));
      }
      if (outcome === "refused") {
        await turn.record(news.map(({ device, before }) => [device.id, before]));
      }
      await turn.end(pauseMs, changes);
    };
    await this.#recordAnswer();
  }

  async #recordAnswer(): Promise<void> {
    await this.#unrecorded?.().catch((error) => {
      if (!(error instanceof TurnLost)) throw error;
    });
    this.#unrecorded = undefined;
  }

  async #devicesDraft(): Promise<Draft | undefined> {
    const { store, clock } = this.#options;
    const news = await findNews(store);
    if (news.length === 0) return undefined;
    return {
      notification: aboutDevices(news, await store.counts(), clock.wall()),
      news,
      ifTaken: {},
    };
  }

  #brokerDraft({ brokerDown }: Partial<NotifierState>, now: WallTime): Draft | undefined {
    const { broker, clientId } = this.#options;
    if (brokerDown?.clientId === clientId) {
      if (!broker.up) return undefined;
      const notification = aboutReturn("broker", clientId);
      return { notification, news: [], ifTaken: { brokerDown: undefined } };
    }
    const downMs = this.#downMs(broker);
    const anotherHasTold = brokerDown !== undefined && brokerDown.toldAt >= now - downMs;
    if (downMs < OUTAGE_TO_TELL_MS || anotherHasTold) return undefined;
    const notification = aboutOutage("broker", clientId, broker.cause);
    return { notification, news: [], ifTaken: { brokerDown: { clientId, toldAt: now } } };
  }

  async #tellOfDatabase(): Promise<void> {
    const { database, clientId } = this.#options;
    const told = this.#toldDatabaseDown;
    const hasBegun = !told && this.#downMs(database) >= OUTAGE_TO_TELL_MS;
    const hasEnded = told && database.up;
    if (!hasBegun && !hasEnded) return;
    const notification = told
      ? aboutReturn("database", clientId)
      : aboutOutage("database", clientId, database.cause);
    if ((await this.#send(notification)).outcome === "taken") this.#toldDatabaseDown = !told;
  }

  #downMs({ downSince }: Watched): number {
    return downSince === undefined ? 0 : msBetween(downSince, this.#options.clock.monotonic());
  }

  /** Sends, counts and logs. Gives how long to wait before the next request. */
  async #send(
    notification: Notification,
  ): Promise<{ outcome: Answer["outcome"]; pauseMs: number }> {
    const { send, counts, everyMs, clock } = this.#options;
    const { outcome, words, retryAfterMs = 0 } = await send(notification);
    // What was refused is no message, so its retry need not keep the distance between messages.
    let pauseMs = Math.max(outcome === "refused" ? 0 : everyMs, retryAfterMs);
    if (outcome === "taken") {
      counts.sent++;
      if (this.failure) log.info("notifications get through again");
      log.info("notified: {title}", { title: notification.title });
      this.failure = undefined;
    } else {
      // Once for each run of failures, and once more if we are the worker that has just started.
      if (!this.failure || counts.failed === 0) {
        log.warn("cannot notify, and will keep trying: {answer}", { answer: words });
      }
      counts.failed++;
      const earlier = this.failure?.count ?? 0;
      this.failure = { cause: words, count: earlier + 1 };
      pauseMs = Math.max(pauseMs, Math.min(RETRY_MS.first * 2 ** earlier, RETRY_MS.longest));
    }
    this.#notBefore = latest(this.#notBefore, plus(clock.monotonic(), pauseMs));
    return { outcome, pauseMs };
  }
}

function afterTelling({ device, status }: News): Told | undefined {
  return status === "lost" ? { device, certain: true } : undefined;
}
