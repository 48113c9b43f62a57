/**
 * One test of whether a heartbeat sent now would be stored. Pure.
 *
 * In a share group, a worker sends numbered calls through the group. The broker deals them out as
 * it deals heartbeats, and whoever gets one answers it. A call with no answer has gone to a worker
 * that is away. Without a group, a worker sends itself a single answer.
 */
import * as z from "zod";
import { unique } from "../lib/lists.ts";

/** A broker that deals in turn reaches so many members; one that deals at random, most likely too. */
const LEAST_CALLS = 12;
const CALLS_PER_MEMBER = 4;
/** For all calls to be answered. */
export const ROLL_CALL_MS = 5000;

export interface Call {
  /** The client id that the answer goes to. */
  caller: string;
  round: string;
  number: number;
}

export interface CallAnswer extends Call {
  by: string;
  /** For how long its oldest message has waited to be stored; null if its database is down. */
  behindMs: number | null;
}

export class RollCall {
  readonly calls: Call[];
  readonly #answers = new Map<number, CallAnswer>();

  /** `members` is how many workers are known, or undefined if there is no group. */
  constructor(caller: string, members: number | undefined) {
    const round = crypto.randomUUID();
    const length = members === undefined ? 1 : Math.max(LEAST_CALLS, CALLS_PER_MEMBER * members);
    this.calls = Array.from({ length }, (_, number) => ({ caller, round, number }));
  }

  get answers(): CallAnswer[] {
    return [...this.#answers.values()];
  }

  get isAnswered(): boolean {
    return this.#answers.size === this.calls.length;
  }

  /** The client ids of the workers that run, and cannot store. */
  get cutOff(): string[] {
    return unique(this.answers.filter((one) => one.behindMs === null).map(({ by }) => by));
  }

  note(answer: CallAnswer): void {
    if (this.calls[answer.number]?.round === answer.round) this.#answers.set(answer.number, answer);
  }
}

/** `absent` are the likely client ids. */
export function describeAbsence(cutOff: string[], absent: string[]): string {
  const start = "part of the devices' messages goes to";
  const effect = "so no device is marked lost";
  if (cutOff.length > 0) {
    return `${start} ${cutOff.join(" and ")}, which cannot use the database, ${effect}. ` +
      "That worker's log says why";
  }
  const who = absent.length > 0 ? ` (not running: ${absent.join(", ")})` : "";
  const id = absent.length === 1 ? absent[0] : "ITS_CLIENT_ID";
  return `${start} a worker that is away${who}, ${effect}. Start it or, if it is retired, ` +
    `end its session: mosquitto_sub -i ${id} -t none -E`;
}

/** Anyone who may publish on the topic can send anything, so what is neither gives undefined. */
export function parseProbe(text: string): Call | CallAnswer | undefined {
  try {
    return PROBE.parse(JSON.parse(text));
  } catch {
    return undefined;
  }
}

const CALL = z.object({ caller: z.string(), round: z.string(), number: z.number() });
const PROBE = z.union([
  CALL.extend({ by: z.string().max(200), behindMs: z.number().min(0).nullable() }),
  CALL,
]);
