/** What there is to tell of our own outages. */
import { type Clock, msSince, type WallTime } from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { NotifierState } from "../registry/notices.ts";
import type { Draft } from "./drafts.ts";
import type { OutageNote } from "./outage_note.ts";
import { aboutOutage, aboutReturn } from "./own_messages.ts";
import type { Answer } from "./webhook.ts";

const OUTAGE_TO_TELL_MS = 5 * 60_000;

export type Dependency = Pick<Condition, "up" | "downSince" | "cause">;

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
    return { notification, gist: "broker back", ifTaken: { state: { brokerDown: undefined } } };
  }
  const ms = downMs(broker, clock);
  const isTold = told && !told.uncertain && (weHaveTold || told.toldAt >= now - ms);
  if (ms < OUTAGE_TO_TELL_MS || isTold) return undefined;
  return {
    notification: aboutOutage("broker", clientId, broker.cause),

    gist: "broker down",
    beforeSending: { state: { brokerDown: { clientId, toldAt: now, uncertain: true } } },
    ifTaken: { state: { brokerDown: { clientId, toldAt: now } } },
    ifRefused: { state: { brokerDown: told } },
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

  /** The beginning or the end, if either is due. */
  draft(): Draft | undefined {
    const { database, outageNote, clientId, clock } = this.options;
    if (database.up && outageNote.exists) {
      return { notification: aboutReturn("database", clientId), gist: "database back" };
    }
    if (this.#isToldForCertain || downMs(database, clock) < OUTAGE_TO_TELL_MS) return undefined;
    const notification = aboutOutage("database", clientId, database.cause);
    return { notification, gist: "database down" };
  }

  /** Records what comes of sending the draft. */
  async tell(send: () => Promise<Answer>): Promise<void> {
    const { database: { up: isEnd }, outageNote } = this.options;
    const wasNoted = outageNote.exists;
    outageNote.keep(true);
    const { outcome } = await send();
    if (outcome === "refused") return outageNote.keep(wasNoted);
    this.#isToldForCertain = outcome === "taken" && !isEnd;
    if (outcome === "taken" && isEnd) outageNote.keep(false);
  }
}
