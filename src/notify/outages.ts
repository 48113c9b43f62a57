/** What there is to tell of our own outages. */
import { type Clock, type Monotonic, msBetween, msSince, type WallTime } from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { Gap } from "../liveness/gaps.ts";
import type { NotifierState, ToldOutage } from "../registry/notices.ts";
import type { Draft, Entry } from "./drafts.ts";
import type { OutageNote } from "./outage_note.ts";
import { aboutGaps, aboutOutage, aboutReturn } from "./own_messages.ts";
import type { ReceiverAnswer } from "./webhook.ts";

const OUTAGE_TO_TELL_MS = 5 * 60_000;
const FRESH_FAILURE_MS = 5000;

export type Dependency = Pick<Condition, "up" | "upSince" | "downSince" | "failedAt" | "cause">;

/** It must have failed again after that time: we may only have stood still, or slept. */
function hasLastedLong({ downSince, failedAt }: Dependency, clock: Clock): boolean {
  if (downSince === undefined) return false;
  return msBetween(downSince, failedAt ?? clock.monotonic()) >= OUTAGE_TO_TELL_MS;
}

function lengthOf({ downSince }: Dependency, clock: Clock): number {
  return msSince(downSince ?? clock.monotonic(), clock);
}

/** Of the broker or the share group. One worker tells of it, and any that sees its end tells that. */
export class SharedOutage {
  /** Since when it had worked for us, at our last look that found no outage told. */
  #upWhileUntold: Monotonic | undefined;

  constructor(
    readonly part: "broker" | "group",
    readonly options: Record<"broker" | "group", Dependency> & { clientId: string; clock: Clock },
  ) {}

  /** The beginning or the end, if either is due. `now` is by the database's clock. */
  draft(state: NotifierState | undefined, now: WallTime): Draft | undefined {
    const { part } = this;
    const { [part]: dependency, broker, clientId, clock } = this.options;
    const told = state?.[`${part}Down`];
    const recording = (outage: ToldOutage | undefined): Entry => ({
      state: { [`${part}Down`]: outage },
    });
    const weHaveTold = told?.clientId === clientId;
    if (!told) this.#upWhileUntold = dependency.upSince;
    // If it has worked for us since before another worker told, that outage is only the other's.
    const haveSeenEnd = dependency.up && (weHaveTold || dependency.upSince !== this.#upWhileUntold);
    if (told && haveSeenEnd) {
      const notification = aboutReturn(part, clientId);
      return { notification, gist: `${part} back`, ifTaken: recording(undefined) };
    }
    // Without its broker, a worker knows nothing of the group.
    if (part === "group" && !(broker.up && dependency.cause)) return undefined;
    const outageMs = lengthOf(dependency, clock);
    const beganAt = now - outageMs;
    const isTold = told && !told.uncertain && (weHaveTold || told.toldAt >= beganAt);
    if (isTold || !hasLastedLong(dependency, clock)) return undefined;
    return {
      notification: aboutOutage(part, clientId, dependency.cause),
      gist: `${part} down`,
      beforeSending: recording({ clientId, toldAt: now, uncertain: true }),
      ifTaken: recording({ clientId, toldAt: now }),
      ifRefused: recording(told),
      outageMs,
    };
  }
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
    if (database.up && outageNote.since !== undefined) {
      return { notification: aboutReturn("database", clientId), gist: "database back" };
    }
    if (this.#isToldForCertain || !hasLastedLong(database, clock)) return undefined;
    // If we have stood still since our last try, it may be back.
    if (msSince(database.failedAt ?? clock.monotonic(), clock) > FRESH_FAILURE_MS) return undefined;
    const notification = aboutOutage("database", clientId, database.cause);
    return { notification, gist: "database down", outageMs: lengthOf(database, clock) };
  }

  /** Records what comes of sending the draft. */
  async tell(send: () => Promise<ReceiverAnswer>): Promise<void> {
    const { database: { up: isEnd }, outageNote } = this.options;
    const wasNoted = outageNote.since !== undefined;
    outageNote.keep(true);
    const { outcome } = await send();
    if (outcome === "refused") return outageNote.keep(wasNoted);
    this.#isToldForCertain = outcome === "taken" && !isEnd;
    if (outcome === "taken" && isEnd) outageNote.keep(false);
  }
}

/** Of the times in which no worker listened. `isExact` is whether workers record that every minute. */
export function gapsDraft(gaps: Gap[], isExact: boolean): Draft | undefined {
  if (gaps.length === 0) return undefined;
  const gist = `gaps ${gaps.length} from ${gaps[0].from}`;
  return { notification: aboutGaps(gaps, isExact), gist, ifTaken: { gaps } };
}
