/** Finds out up to when every heartbeat that was sent has reached a worker that can store it. */
import type { Chore } from "../lib/agenda.ts";
import { type Clock, earliest, latest, type Monotonic, msSince, plus } from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import { unique } from "../lib/lists.ts";
import { LOOKS_PER_AGE } from "./listening.ts";
import {
  type Call,
  type CallAnswer,
  describeAbsence,
  ROLL_CALL_MS,
  RollCall,
} from "./roll_call.ts";
import type { Timeouts } from "./timeouts.ts";

const AGAIN_AFTER_FAILURE_MS = 1000;
/** Then a ping asks whether the answers that are missing may be stuck in the broker's queue. */
const HALF_TIME_MS = ROLL_CALL_MS / 2;
const CARRIES_NOTHING = "it keeps the connection open, but does not deliver our test message. " +
  "If it is a cluster, it may lack its quorum; else see whether its ACL has changed";

/** What a test needs of the tie to a broker. */
export interface ProbedLink {
  /** By a ping's reply, the broker had nothing waiting for us then. */
  readonly caughtUpAt: Monotonic;
  /** Asks for such a sign. */
  ping(): void;
  /** Undefined until the broker has let a test message through. Until then, a ping must do. */
  readonly probes?: Probes;
}

export interface Probes {
  readonly clientId: string;
  /** Whether the broker may send one ahead of the announcements that it has queued. */
  readonly mayOvertake: boolean;
  isConnected(): boolean;
  /** Through the share group. */
  call(call: Call): void;
  answer(answer: CallAnswer): void;
  /** The client ids whose status is `offline`, as far as can be found out. */
  offline(): Promise<string[]>;
  reconnect(): void;
}

export interface DeliveryCheckOptions {
  clock: Clock;
  timeouts: Pick<Timeouts, "checkEveryMs">;
  broker: Condition;
  database: Pick<Condition, "up">;
  /** Up unless part of the share group's messages goes to a worker that is away. */
  group: Condition;
  intake: {
    /** When the latest message from a device came. It may have waited at the broker for long. */
    readonly lastArrival: Monotonic | undefined;
    /** From when on messages may have come that are not stored yet; undefined if all are. */
    readonly unstoredSince: Monotonic | undefined;
  };
  inShareGroup: boolean;
}

interface OpenTest {
  rollCall: RollCall;
  sentAt: Monotonic;
  /** Since when the broker had been up, if it was. */
  connectedAt: Monotonic | undefined;
  hasPingedAgain?: boolean;
}

export class DeliveryCheck implements Chore {
  readonly what = "test whether the broker delivers";
  /** Set once it is open. */
  link: ProbedLink | undefined;
  readonly #options: DeliveryCheckOptions;
  #open: OpenTest | undefined;
  #testedAt: Monotonic | undefined;
  #provedAt: Monotonic | undefined;
  /** The workers that answered the last roll call in which none was missing. */
  #members: string[] = [];

  constructor(options: DeliveryCheckOptions) {
    this.#options = options;
    if (!options.inShareGroup) options.group.ok("deliveryCheck");
  }

  /** Every heartbeat sent before this is stored, or held back by a worker whose lease says so. */
  get storedUpTo(): Monotonic | undefined {
    const deliveredUpTo = this.#deliveredUpTo;
    if (deliveredUpTo === undefined) return undefined;
    return earliest(deliveredUpTo, this.#options.intake.unstoredSince);
  }

  get #deliveredUpTo(): Monotonic | undefined {
    const { probes, caughtUpAt } = this.link ?? {};
    if (!probes) return caughtUpAt;
    const provedAt = this.#provedAt;
    return probes.mayOvertake && provedAt !== undefined ? earliest(provedAt, caughtUpAt) : provedAt;
  }

  get dueAt(): Monotonic {
    const open = this.#open;
    if (!open) return this.#nextTestAt;
    return plus(open.sentAt, open.hasPingedAgain ? ROLL_CALL_MS : HALF_TIME_MS);
  }

  async tick(): Promise<void> {
    const { clock, broker, group } = this.#options;
    const probes = this.link?.probes;
    if (!probes) {
      if (broker.up) group.ok("deliveryCheck");
      if (broker.up && this.#isDue()) this.#ping();
      return;
    }
    const open = this.#open;
    if (open && this.dueAt <= clock.monotonic()) {
      if (open.hasPingedAgain) await this.#giveUp(open, probes);
      else this.link?.ping();
      open.hasPingedAgain = true;
    }
    if (!this.#open && probes.isConnected() && this.#isDue()) this.#begin(probes);
  }

  /** For what arrives on our probe topics. */
  receive(probe: Call | CallAnswer): void {
    if (!("by" in probe)) return this.#answer(probe);
    const open = this.#open;
    open?.rollCall.note(probe);
    if (open?.rollCall.isAnswered) this.#conclude(open.rollCall, open.sentAt);
  }

  get #nextTestAt(): Monotonic {
    const { clock, timeouts, broker, group } = this.#options;
    if (broker.upSince === undefined || !group.up) {
      const testedAt = this.#testedAt;
      return testedAt === undefined ? clock.monotonic() : plus(testedAt, AGAIN_AFTER_FAILURE_MS);
    }
    const everyMs = Math.min(timeouts.checkEveryMs, msSince(broker.upSince, clock) / LOOKS_PER_AGE);
    return plus(latest(broker.upSince, this.#deliveredUpTo, this.#testedAt), everyMs);
  }

  #isDue(): boolean {
    return this.#nextTestAt <= this.#options.clock.monotonic();
  }

  #ping(): void {
    this.#testedAt = this.#options.clock.monotonic();
    this.link?.ping();
  }

  #begin(probes: Probes): void {
    const { clock, broker, inShareGroup } = this.#options;
    const rollCall = new RollCall(probes.clientId, inShareGroup ? this.#members.length : undefined);
    this.#open = { rollCall, sentAt: clock.monotonic(), connectedAt: broker.upSince };
    this.#ping();
    for (const call of rollCall.calls) {
      if (inShareGroup) probes.call(call);
      else this.#answer(call);
    }
  }

  #answer(call: Call): void {
    const { clock, database, intake, inShareGroup } = this.#options;
    // A call goes at QoS 0, and so overtakes what the broker has queued for us.
    const caughtUpAt = inShareGroup ? this.link?.caughtUpAt : undefined;
    const since = earliest(clock.monotonic(), intake.unstoredSince, caughtUpAt);
    const behindMs = database.up || !inShareGroup ? Math.ceil(msSince(since, clock)) : null;
    const probes = this.link?.probes;
    probes?.answer({ ...call, by: probes.clientId, behindMs });
  }

  #conclude({ answers, cutOff }: RollCall, sentAt: Monotonic): void {
    const { broker, database, group } = this.#options;
    this.#open = undefined;
    broker.ok("deliveryCheck");
    if (cutOff.length > 0) {
      // With our own database down, that is the outage, and it has been reported.
      if (database.up) group.fail("deliveryCheck", describeAbsence(cutOff, []), true);
      return;
    }
    group.ok("deliveryCheck");
    this.#members = unique(answers.map(({ by }) => by));
    const behindMs = Math.max(...answers.map(({ behindMs }) => behindMs ?? 0));
    this.#provedAt = latest(plus(sentAt, -behindMs), this.#provedAt);
  }

  async #giveUp(open: OpenTest, probes: Probes): Promise<void> {
    const { clock, broker, group, intake, inShareGroup } = this.#options;
    const { rollCall: { answers, cutOff }, sentAt, connectedAt } = open;
    this.#open = undefined;
    // The answers may have been lost with the connection, or be stuck behind what we have to store.
    const isBehind = msSince(intake.unstoredSince ?? clock.monotonic(), clock) >= HALF_TIME_MS;
    if (broker.upSince !== connectedAt || !probes.isConnected() || isBehind) return;
    const devicesGotThrough = intake.lastArrival !== undefined && intake.lastArrival > sentAt;
    if (answers.length === 0 && !devicesGotThrough) {
      broker.fail("deliveryCheck", CARRIES_NOTHING, true);
      return probes.reconnect();
    }
    broker.ok("deliveryCheck");
    const mayBeQueued = !this.link || this.link.caughtUpAt < plus(sentAt, HALF_TIME_MS);
    if (mayBeQueued) return;
    // It carries the devices' messages and no longer ours, so the ping must do.
    if (!inShareGroup) {
      this.#provedAt = sentAt;
      return;
    }
    const missing = this.#members.filter((id) => !answers.some(({ by }) => by === id));
    // A worker that has just started knows no members. It asks the broker, once for each outage.
    if (missing.length === 0 && group.cause) return group.fail("deliveryCheck", group.cause);
    const absent = missing.length > 0 ? missing : await probes.offline();
    group.fail("deliveryCheck", describeAbsence(cutOff, absent), true);
  }
}
