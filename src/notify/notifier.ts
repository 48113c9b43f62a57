/**
 * Tells the receiver of lost devices and of our own outages.
 *
 * No event is queued. Each message is the difference between what the receiver was last told and
 * what is so now, whoever changed it. Devices are marked as uncertain before the request, so that
 * after a crash they are told of again, even if they have changed back meanwhile.
 */
import { getLogger } from "@logtape/logtape";
import type { NotifySettings } from "../config/config.ts";
import type { Chore } from "../lib/chore.ts";
import { type Monotonic, msSince, plus, type WallTime } from "../lib/clock.ts";
import type { Odometer } from "../liveness/odometer.ts";
import { isSameReceiver, type NotifierState, type Told } from "../registry/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { type Draft, type DraftOptions, newsDraft, reminderDraft } from "./drafts.ts";
import { type Lookout, TICK_MS } from "./lookout.ts";
import { findNews, type News } from "./news.ts";
import type { OutageNote } from "./outage_note.ts";
import { brokerDraft, DatabaseOutage, type Dependency } from "./outages.ts";
import { Age, repeats, type Wait, waitAfter } from "./pace.ts";
import { Sender, type SenderOptions } from "./sender.ts";
import { Turn, TurnLost } from "./turn.ts";

const log = getLogger("discovery");

/** For so long, a worker leaves the news to one that was started later with another address. */
const GIVE_WAY_MS = 5 * 60_000;

export interface NotifierOptions extends DraftOptions, SenderOptions {
  store: DraftOptions["store"] & Pick<Upkeep, "ping">;
  odometer: Pick<Odometer, "moment">;
  lookout: Lookout;
  broker: Dependency;
  database: Dependency;
  outageNote: OutageNote;
  /** Names this worker, the same after a restart. */
  clientId: string;
  /** The fingerprint of the address. */
  receiver: string;
  settings: Pick<NotifySettings, "everyMs" | "calm" | "remindMs">;
}

export class Notifier implements Chore {
  readonly what = "work out whom to tell of";
  readonly everyMs = TICK_MS;
  /** Set while there is news that must wait. */
  held: { until: Monotonic; why: string } | undefined;
  readonly #options: NotifierOptions;
  readonly #age: Age;
  readonly #outage: DatabaseOutage;
  readonly #sender: Sender;
  /** Our last request was about the database, so the shared state knows nothing of it. */
  #lastWasUnshared = false;
  /** Whether the shared state has been about our address since we started. */
  #hasBeenOurs = false;
  /** Since when there has been news while the state is about another address, and unchanged. */
  #givingWay: { since: Monotonic; version: string | undefined } | undefined;
  /** The answer has come, but the database has not taken its record yet. */
  #unrecorded: (() => Promise<void>) | undefined;

  constructor(options: NotifierOptions) {
    this.#options = options;
    this.#sender = new Sender(options);
    this.#age = new Age(options.clock);
    this.#outage = new DatabaseOutage(options);
  }

  /** Of the latest request by any worker, if it failed. */
  get failure(): NotifierState["failure"] {
    return this.#sender.failure;
  }

  async tick(): Promise<void> {
    const { database, lookout } = this.#options;
    if (database.up) await this.#recordAnswer();
    const outage = this.#outage.draft();
    if (outage && this.#sender.waitFor(outage).ms <= 0) {
      this.#lastWasUnshared = true;
      await this.#outage.tell(() => this.#sender.send(outage));
    }
    if (database.up && lookout.takeLook()) await this.#look();
  }

  async #look(): Promise<void> {
    const { store, clock, lookout, receiver } = this.#options;
    const state = await store.notifierState();
    const now = await store.ping();
    const ageMs = this.#age.msOf(state, now);
    if (state && state.receiver !== receiver) return await this.#takeOver(state, ageMs);
    this.#hasBeenOurs = true;
    if (!this.#lastWasUnshared || state?.failure) this.#sender.failure = state?.failure;

    // Worked out before the turn is taken, so that a quiet fleet costs no write.
    const draft = await this.#draft(state ?? {}, now, ageMs);
    this.held = undefined;
    if (!draft) return;
    const { ms, why } = this.#waitLeft(draft, state ?? {}, ageMs);
    if (ms <= 0) return await this.#tell(draft, state);
    this.held = { until: plus(clock.monotonic(), ms), why };
    lookout.lookWithin(ms);
  }

  #waitLeft(draft: Draft, state: Partial<NotifierState>, ageMs: number): Wait {
    const isRepeat = repeats(state, draft.gist) || this.#sender.isRepeat(draft);
    const { ms, why } = waitAfter(state, this.#options.settings.everyMs, isRepeat);
    const own = this.#sender.waitFor(draft);
    return this.#lastWasUnshared && own.ms > ms - ageMs ? own : { ms: ms - ageMs, why };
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
    const isNeglected = this.#givingWay?.version === version &&
      (await findNews(store, clock.wall())).length > 0;
    if (!this.#givingWay || !isNeglected) this.#givingWay = { since: clock.monotonic(), version };
    return msSince(this.#givingWay.since, clock) < GIVE_WAY_MS;
  }

  async #draft(
    state: Partial<NotifierState>,
    now: WallTime,
    ageMs: number,
  ): Promise<Draft | undefined> {
    const options = this.#options;
    const moment = options.odometer.moment();
    const outage = brokerDraft(options, state.brokerDown, now);
    // A repeat that is never answered must not stand in the way of all other news.
    if (outage && !this.#sender.isRepeat(outage)) return outage;
    const news = await newsDraft(options, moment, this.#sender.mostDevices);
    if (news && !this.#sender.isRepeat(news)) return news;
    return outage ?? news ?? await reminderDraft(options, moment, state, ageMs);
  }

  /** The turn is given only if nobody has told anything since the state was `seen`. */
  async #tell(draft: Draft, seen: NotifierState | undefined): Promise<void> {
    const { store, receiver, lookout } = this.#options;
    const turn = await Turn.take(store, seen);
    if (!turn) return;
    const { news, gist, ifSent, ifTaken } = draft;
    await turn.change({ receiver, ...ifSent });
    await turn.record(news.map((one) => [one.device.id, whileTelling(one)]));

    this.#lastWasUnshared = false;
    const { outcome, retryAfterMs } = await this.#sender.send(draft);
    const changes = { answer: { outcome, retryAfterMs, gist }, failure: this.failure };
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
}

/** The record of a loss stays as it was, since it shows whether the device has been heard since. */
function whileTelling({ device, status, before }: News): Told {
  return { device: status === "lost" ? device : before?.device ?? device, certain: false };
}

function afterTelling({ device, status }: News): Told | undefined {
  return status === "lost" ? { device, certain: true } : undefined;
}
