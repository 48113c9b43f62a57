/**
 * Tells the receiver of lost devices and of our own outages.
 *
 * No event is queued. Each message is the difference between what the receiver was last told and
 * what is so now, whoever changed it. Devices are marked as uncertain before the request, so that
 * after a crash they are told of again, even if they have changed back meanwhile.
 */
import { getLogger } from "@logtape/logtape";
import type { Chore } from "../lib/chore.ts";
import { type Clock, type Monotonic, msSince, plus, type WallTime } from "../lib/clock.ts";
import type { Odometer } from "../liveness/odometer.ts";
import { isSameReceiver, type NotifierState, type Told } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { type Lookout, TICK_MS } from "./lookout.ts";
import { aboutDevices, type Notification } from "./message.ts";
import { findNews, type News } from "./news.ts";
import type { OutageNote } from "./outage_note.ts";
import { brokerDraft, DatabaseOutage, type Dependency, type Draft } from "./outages.ts";
import { Age, type Wait, waitAfter } from "./pace.ts";
import { Turn, TurnLost } from "./turn.ts";
import type { Answer } from "./webhook.ts";

const log = getLogger("discovery");

/** For so long, a worker leaves the news to one that was started later with another address. */
const GIVE_WAY_MS = 5 * 60_000;

export interface NotifierOptions {
  store: DeviceFinder & NoticeStore & Pick<Upkeep, "ping">;
  clock: Clock;
  odometer: Pick<Odometer, "moment">;
  lookout: Lookout;
  broker: Dependency;
  database: Dependency;
  outageNote: OutageNote;
  /** Names this worker, the same after a restart. */
  clientId: string;
  /** The fingerprint of the address. */
  receiver: string;
  everyMs: number;
  send(notification: Notification): Promise<Answer>;
  counts: { sent: number; failed: number };
}

export class Notifier implements Chore {
  readonly what = "work out whom to tell of";
  readonly everyMs = TICK_MS;
  /** Of the latest request by any worker, if it failed. */
  failure: NotifierState["failure"];
  /** Set while there is news that must wait. */
  held: { until: Monotonic; why: string } | undefined;
  readonly #options: NotifierOptions;
  readonly #age: Age;
  readonly #outage: DatabaseOutage;
  /** The end of the wait after our own last request, for what cannot go by the shared state. */
  #ownWait: { until: Monotonic; why: string; isShared: boolean } | undefined;
  /** Whether the shared state has been about our address since we started. */
  #hasBeenOurs = false;
  /** Since when there has been news while the state is about another address, and unchanged. */
  #givingWay: { since: Monotonic; version: string | undefined } | undefined;
  /** The answer has come, but the database has not taken its record yet. */
  #unrecorded: (() => Promise<void>) | undefined;

  constructor(options: NotifierOptions) {
    this.#options = options;
    this.#age = new Age(options.clock);
    this.#outage = new DatabaseOutage(options);
  }

  async tick(): Promise<void> {
    const { store, clock, database, lookout } = this.#options;
    if (database.up) await this.#recordAnswer();
    if (this.#ownWait && clock.monotonic() >= this.#ownWait.until) this.#ownWait = undefined;
    if (!this.#ownWait) {
      await this.#outage.tell(async (one) => (await this.#send(one, false)).outcome);
    }
    if (!database.up || !lookout.takeLook()) return;

    const state = await store.notifierState();
    const now = await store.ping();
    const ageMs = this.#age.msOf(state, now);
    const isForeign = state !== undefined && state.receiver !== this.#options.receiver;
    if (isForeign) return await this.#takeOver(state, ageMs);
    this.#hasBeenOurs = true;
    this.failure = state?.failure;
    // Looked at first without the turn, so that a quiet fleet costs no write.
    const hasNews = brokerDraft(this.#options, state?.brokerDown, now) !== undefined ||
      (await findNews(store)).length > 0;
    const wait = this.#waitLeft(state, ageMs);
    this.held = hasNews && wait.ms > 0
      ? { until: plus(clock.monotonic(), wait.ms), why: wait.why }
      : undefined;
    if (this.held) lookout.lookWithin(wait.ms);
    else if (hasNews) await this.#tell(state);
  }

  #waitLeft(state: NotifierState | undefined, ageMs: number): Wait {
    const { clock, everyMs } = this.#options;
    const shared = waitAfter(state ?? {}, everyMs);
    const own = this.#ownWait?.isShared ? undefined : this.#ownWait;
    const ownMs = own ? -msSince(own.until, clock) : 0;
    const ms = shared.ms - ageMs;
    return own && ownMs > ms ? { ms: ownMs, why: own.why } : { ms, why: shared.why };
  }

  /** Makes the state ours. A new receiver has been told nothing, and has refused nothing. */
  async #takeOver(state: NotifierState, ageMs: number): Promise<void> {
    const { store, receiver, lookout } = this.#options;
    this.held = undefined;
    const mayBeSending = ageMs < waitAfter({ sender: state.sender }, 0).ms;
    if (mayBeSending || (this.#hasBeenOurs && await this.#givesWay(state))) return;
    const turn = await Turn.take(store, state);
    if (!turn) return;
    if (isSameReceiver(state.receiver, receiver)) await turn.end({ receiver });
    else {
      log.info("NOTIFY_URL has changed, so the devices that are lost are told of anew");
      await turn.record((await store.told("all")).map(({ device }) => [device.id, undefined]));
      await turn.end({ receiver, failure: undefined, brokerDown: undefined });
    }
    lookout.lookWithin(0);
  }

  /** Two workers with different addresses must not take the state from each other without end. */
  async #givesWay({ version }: NotifierState): Promise<boolean> {
    const { store, clock } = this.#options;
    if (!this.#givingWay) {
      log.warn(
        "a worker that was started later has another NOTIFY_URL, and notifies in our place; " +
          "give all workers the same",
      );
    }
    const isNeglected = this.#givingWay?.version === version && (await findNews(store)).length > 0;
    if (!this.#givingWay || !isNeglected) this.#givingWay = { since: clock.monotonic(), version };
    return msSince(this.#givingWay.since, clock) < GIVE_WAY_MS;
  }

  async #draft(state: NotifierState | undefined, now: WallTime): Promise<Draft | undefined> {
    const { store, odometer } = this.#options;
    const outage = brokerDraft(this.#options, state?.brokerDown, now);
    if (outage) return outage;
    const news = await findNews(store);
    if (news.length === 0) return undefined;
    return { notification: aboutDevices(news, await store.counts(), odometer.moment()), news };
  }

  async #tell(seen: NotifierState | undefined): Promise<void> {
    const { store, receiver, lookout } = this.#options;
    const turn = await Turn.take(store, seen);
    if (!turn) return;
    const draft = await this.#draft(seen, await store.ping());
    if (!draft) return await turn.end({ receiver });
    const { notification, news, ifSent, ifTaken } = draft;
    await turn.change({ receiver, ...ifSent });
    await turn.record(news.map((one) => [one.device.id, whileTelling(one)]));

    const { outcome, retryAfterMs } = await this.#send(notification, true);
    const changes = { answer: { outcome, retryAfterMs }, failure: this.failure };
    this.#unrecorded = async (): Promise<void> => {
      if (outcome === "taken") {
        await turn.record(news.map((one) => [one.device.id, afterTelling(one)]));
        await turn.end({ ...changes, ...ifTaken });
      } else if (outcome === "refused") {
        await turn.record(news.map(({ device, before }) => [device.id, before]));
        await turn.end({ ...changes, brokerDown: seen?.brokerDown });
      } else await turn.end(changes);
      // The wait counts from when we see the new state.
      lookout.lookWithin(0);
    };
    await this.#recordAnswer();
  }

  async #recordAnswer(): Promise<void> {
    await this.#unrecorded?.().catch((error) => {
      if (!(error instanceof TurnLost)) throw error;
    });
    this.#unrecorded = undefined;
  }

  /** Sends, counts and logs. `isShared` says that the answer will go into the shared state. */
  async #send(notification: Notification, isShared: boolean): Promise<Answer> {
    const { send, counts, everyMs, clock } = this.#options;
    const answer = await send(notification);
    if (answer.outcome === "taken") {
      counts.sent++;
      if (this.failure) log.info("notifications get through again");
      log.info("notified: {title}", { title: notification.title });
      this.failure = undefined;
    } else {
      // Once for each run of failures, and once more if we are the worker that has just started.
      if (!this.failure || counts.failed === 0) {
        log.warn("cannot notify, and will keep trying: {answer}", { answer: answer.words });
      }
      counts.failed++;
      this.failure = { cause: answer.words, count: (this.failure?.count ?? 0) + 1 };
    }
    const { ms, why } = waitAfter({ answer, failure: this.failure }, everyMs);
    this.#ownWait = { until: plus(clock.monotonic(), ms), why, isShared };
    return answer;
  }
}

/** The record of a loss stays as it was, since it shows whether the device has been heard since. */
function whileTelling({ device, status, before }: News): Told {
  return { device: status === "lost" ? device : before?.device ?? device, certain: false };
}

function afterTelling({ device, status }: News): Told | undefined {
  return status === "lost" ? { device, certain: true } : undefined;
}
