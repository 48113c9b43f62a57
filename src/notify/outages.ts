/** What there is to tell of our own outages. */
import { type Clock, msSince, type WallTime } from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { NotifierState, Outcome } from "../registry/notices.ts";
import { aboutOutage, aboutReturn, type Notification } from "./message.ts";
import type { News } from "./news.ts";
import type { OutageNote } from "./outage_note.ts";

const OUTAGE_TO_TELL_MS = 5 * 60_000;

export type Dependency = Pick<Condition, "up" | "downSince" | "cause">;

/** One message, and what to record of it: before it is sent, and once it is taken. */
export interface Draft {
  notification: Notification;
  news: News[];
  ifSent?: Partial<NotifierState>;
  ifTaken?: Partial<NotifierState>;
}

function downMs({ downSince }: Dependency, clock: Clock): number {
  return downSince === undefined ? 0 : msSince(downSince, clock);
}

/** Of several workers, one tells. `now` is by the database's clock. */
export function brokerDraft(
  { broker, clientId, clock }: { broker: Dependency; clientId: string; clock: Clock },
  told: NotifierState["brokerDown"],
  now: WallTime,
): Draft | undefined {
  const weHaveTold = told?.clientId === clientId;
  if (weHaveTold && broker.up) {
    const notification = aboutReturn("broker", clientId);
    return { notification, news: [], ifTaken: { brokerDown: undefined } };
  }
  const ms = downMs(broker, clock);
  const isTold = told && !told.uncertain && (weHaveTold || told.toldAt >= now - ms);
  if (ms < OUTAGE_TO_TELL_MS || isTold) return undefined;
  return {
    notification: aboutOutage("broker", clientId, broker.cause),
    news: [],
    ifSent: { brokerDown: { clientId, toldAt: now, uncertain: true } },
    ifTaken: { brokerDown: { clientId, toldAt: now } },
  };
}

/** The workers cannot agree on anything while the database is down, so each tells for itself. */
export class DatabaseOutage {
  #isToldForCertain = false;

  constructor(
    readonly options: {
      database: Dependency;
      outageNote: OutageNote;
      clientId: string;
      clock: Clock;
    },
  ) {}

  /** Sends the beginning or the end, if either is due. */
  async tell(send: (notification: Notification) => Promise<Outcome>): Promise<void> {
    const { database, outageNote, clientId, clock } = this.options;
    const wasNoted = outageNote.exists;
    if (database.up && wasNoted) {
      const outcome = await send(aboutReturn("database", clientId));
      if (outcome !== "refused") this.#isToldForCertain = false;
      outageNote.keep(outcome !== "taken");
    } else if (!this.#isToldForCertain && downMs(database, clock) >= OUTAGE_TO_TELL_MS) {
      outageNote.keep(true);
      const outcome = await send(aboutOutage("database", clientId, database.cause));
      this.#isToldForCertain = outcome === "taken";
      if (outcome === "refused") outageNote.keep(wasNoted);
    }
  }
}
