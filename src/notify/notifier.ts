/**
 * Tells the receiver of lost devices and of our own outages.
 *
 * No event is queued. Each message is the difference between what the receiver was last told and
 * what is so now, whoever changed it. Devices are marked as uncertain before the request, so that
 * after a crash they are told of again, even if they have changed back meanwhile.
 */
import { getLogger } from "@logtape/logtape";
import type { Chore } from "../lib/agenda.ts";
import { type Monotonic, msSince, plus, type WallTime } from "../lib/clock.ts";
import type { ListeningClock } from "../liveness/listening_clock.ts";
import type { ListeningSpans } from "../liveness/listening_spans.ts";
import type { RegistryClock } from "../liveness/registry_clock.ts";
import { isSameReceiver, type NotifierState } from "../registry/notices.ts";
import type { LivenessTransaction } from "../registry/parts/liveness.ts";
import type { NoticeTransaction } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import type { Writable } from "../registry/transaction.ts";
import { type Draft, type DraftOptions, newsDraft, reminderDraft, summaryDraft } from "./drafts.ts";
import { type PollSchedule } from "./poll_schedule.ts";
import { Messenger, type MessengerOptions } from "./messenger.ts";
import { findNews } from "./news.ts";
import type { OutageNote } from "./outage_note.ts";
import { DatabaseOutage, type Dependency, gapsDraft, SharedOutage } from "./outages.ts";
import { Age, waitAfter } from "./pace.ts";
import { Serials, Turn, TurnLost } from "./turn.ts";
import type { ReceiverAnswer } from "./webhook.ts";

const log = getLogger("discovery");

/** For so long, a worker leaves the news to one that was started later with another address. */
const GIVE_WAY_MS = 5 * 60_000;

export type NotifierOptions = DraftOptions & MessengerOptions & {
  store: Pick<Upkeep, "ping"> & Writable<NoticeTransaction & LivenessTransaction>;
  listeningSpans: Pick<ListeningSpans, "untoldGaps" | "noteToldOutage">;
  /** Whether other workers may use the same database. */
  isShared: boolean;
  listeningClock: Pick<ListeningClock, "present">;
  registryClock: Pick<RegistryClock, "now">;
  polls: PollSchedule;
  broker: Dependency;
  database: Dependency;
  group: Dependency;
  outageNote: OutageNote;
  /** Names this worker. */
  clientId: string;
  /** The fingerprint of the address. */
  receiver: string;
};

export class Notifier implements Chore {
  readonly what = "work out whom to tell of";
  /** Set while there is news that must wait. */
  held: { until: Monotonic; why: string } | undefined;
  readonly #options: NotifierOptions;
  readonly #age: Age;
  readonly #serials = new Serials();
  readonly #outage: DatabaseOutage;
  readonly #sharedOutages: SharedOutage[];
  readonly #messenger: Messenger;
  /** Whether the shared state has been about our address since we started. */
  #hasBeenOurs = false;
  /** Since when there has been news while the state is about another address, and unchanged. */
  #givingWay: { since: Monotonic; version: string | undefined } | undefined;
  /** Whether the last look found something to tell. */
  #hasMessage: boolean | undefined;
  /** The answer has come, but the database has not taken its record yet. */
  #unrecorded: (() => Promise<void>) | undefined;

  constructor(options: NotifierOptions) {
    this.#options = options;
    this.#messenger = new Messenger(options);
    this.#age = new Age(options.clock);
    this.#outage = new DatabaseOutage(options);
    this.#sharedOutages = [new SharedOutage("broker", options), new SharedOutage("group", options)];
    const { since } = options.outageNote;
    if (since !== undefined) options.listeningSpans.noteToldOutage(since);
  }

  /** Of the latest request by any worker, if it failed. */
  get failure(): NotifierState["failure"] {
    return this.#messenger.lastRequest.failure;
  }

  /** For how long there has been a message that does not get through; undefined until we know. */
  get undeliveredMs(): number | undefined {
    if (this.#hasMessage === undefined) return undefined;
    return this.#hasMessage || this.#outage.draft() ? this.#messenger.failingMs : 0;
  }

  get dueAt(): Monotonic | undefined {
    return this.#options.polls.dueAt;
  }

  async tick(): Promise<void> {
    const { database, polls } = this.#options;
    if (database.up) await this.#recordAnswer();
    const outage = this.#outage.draft();
    // This throws if the database has gone again while the news of its return waited.
    if (outage && database.up) await this.#readState();
    if (outage && this.#messenger.waitFor(outage).ms <= 0) {
      await this.#outage.tell(() => this.#send(outage));
    }
    if (database.up && polls.takeLook()) await this.#look();
  }

  /** `now` is by the database's clock. */
  async #readState(): Promise<{ state: NotifierState | undefined; now: WallTime; ageMs: number }> {
    const { store, registryClock, receiver } = this.#options;
    const state = await store.notifierState();
    const now = registryClock.now();
    this.#serials.note(state);
    const ageMs = this.#age.msOf(state, now);
    if (state?.receiver === receiver) this.#messenger.learn(state, ageMs);
    return { state, now, ageMs };
  }

  async #look(): Promise<void> {
    const { clock, polls, receiver } = this.#options;
    const { state, now, ageMs } = await this.#readState();
    if (state && state.receiver !== receiver) return await this.#takeOver(state, ageMs);
    this.#hasBeenOurs = true;

    // Worked out before the turn is taken, so that a quiet fleet costs no write.
    const draft = await this.#draft(state, now);
    this.held = undefined;
    this.#hasMessage = draft !== undefined;
    if (!draft) return;
    const { ms, why } = this.#messenger.waitFor(draft);
    if (ms <= 0) return await this.#tell(draft, state);
    this.held = { until: plus(clock.monotonic(), ms), why };
    polls.lookWithin(ms);
  }

  /** Makes the state ours. A new receiver has been told nothing, and has refused nothing. */
  async #takeOver(state: NotifierState, ageMs: number): Promise<void> {
    const { store, receiver, polls } = this.#options;
    this.held = undefined;
    this.#hasMessage = false;
    const mayBeSending = ageMs < waitAfter({ sender: state.sender }, 0).ms;
    if (mayBeSending || (this.#hasBeenOurs && await this.#givesWay(state))) return;
    const turn = await Turn.take(store, state, this.#serials);
    if (!turn) return;
    if (isSameReceiver(state.receiver, receiver)) await turn.end({ state: { receiver } });
    else {
      log.info("NOTIFY_URL has changed, so the devices that are lost are told of anew");
      const { answer, failure } = this.#messenger.lastRequest;
      await turn.end({
        told: (await store.told("all")).map(({ device }) => [device.id, undefined]),
        state: { receiver, answer, failure, brokerDown: undefined, groupDown: undefined },
      });
    }
    polls.lookWithin(0);
  }

  /** Two workers with different addresses must not take the state from each other without end. */
  async #givesWay({ version }: NotifierState): Promise<boolean> {
    const { clock } = this.#options;
    if (!this.#givingWay) {
      log.warn(
        "a worker that was started later has another NOTIFY_URL, and notifies in our place; " +
          "give all workers the same",
      );
    }
    const isNeglected = this.#givingWay?.version === version &&
      (await findNews(this.#options, clock.wall())).news.length > 0;
    if (!this.#givingWay || !isNeglected) this.#givingWay = { since: clock.monotonic(), version };
    return msSince(this.#givingWay.since, clock) < GIVE_WAY_MS;
  }

  async #draft(state: NotifierState | undefined, now: WallTime): Promise<Draft | undefined> {
    const options = this.#options;
    const moment = { ...options.listeningClock.present(), byDatabase: now };
    const [outage] = this.#sharedOutages.flatMap((one) => one.draft(state, now) ?? []);
    // A repeat that is never answered must not stand in the way of all other news.
    if (outage && !this.#messenger.isRepeat(outage)) return outage;
    const news = this.#serials.wentBack(state)
      ? await summaryDraft(options, moment, this.#messenger.mostDevices)
      : await newsDraft(options, moment, this.#messenger.mostDevices);
    if (news && !this.#messenger.isRepeat(news)) return news;
    const gaps = gapsDraft(await options.listeningSpans.untoldGaps(), options.isShared);
    if (gaps && !this.#messenger.isRepeat(gaps)) return gaps;
    return outage ?? news ?? gaps ??
      await reminderDraft(options, moment, this.#messenger.mostDevices);
  }

  /** The turn is given only if nobody has told anything since the state was `seen`. */
  async #tell(draft: Draft, seen: NotifierState | undefined): Promise<void> {
    const { store, receiver, polls } = this.#options;
    const turn = await Turn.take(store, seen, this.#serials);
    if (!turn) return;
    const { state, told } = draft.beforeSending ?? {};
    await turn.record({ state: { ...state, receiver } });
    await turn.record({ told });

    const { outcome } = await this.#send(draft);
    const request = this.#messenger.lastRequest;
    const entry = { taken: draft.ifTaken, refused: draft.ifRefused, unknown: undefined }[outcome];
    this.#unrecorded = async (): Promise<void> => {
      await turn.end({ ...entry, state: { ...entry?.state, ...request } });
      // The wait counts from when we see the new state.
      polls.lookWithin(0);
    };
    await this.#recordAnswer();
  }

  async #send(draft: Draft): Promise<ReceiverAnswer> {
    const { clock, listeningSpans } = this.#options;
    const answer = await this.#messenger.send(draft);
    if (answer.outcome === "taken" && draft.outageMs !== undefined) {
      listeningSpans.noteToldOutage(clock.wall() - draft.outageMs);
    }
    return answer;
  }

  async #recordAnswer(): Promise<void> {
    await this.#unrecorded?.().catch((error) => {
      if (!(error instanceof TurnLost)) throw error;
    });
    this.#unrecorded = undefined;
  }
}
