/** Knows when we have been listening: able to hear and store any heartbeat. */
import { getLogger } from "@logtape/logtape";
import type { Chore } from "../lib/chore.ts";
import {
  type Clock,
  latest,
  type Monotonic,
  msBetween,
  read,
  type Reading,
  toWall,
  type WallTime,
} from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { Span } from "../registry/writes.ts";
import { coveredMs, union } from "./spans.ts";

const log = getLogger("discovery");

export const TICK_MS = 200;
/** The wall clock has jumped when it and the monotonic clock disagree by this much in one tick. */
const JUMP_MS = 500;
/** A pause this long between ticks means that the process stood still and heard nothing. */
const STALL_MS = 1500;
/** A slow SD card stalls us now and then. A stall up to this share of a timeout is no break. */
const FORGIVEN_SHARE = 0.1;

export class Listening implements Chore {
  readonly what = "watch the clock";
  readonly everyMs = TICK_MS;
  #lastPulse: Reading;
  #jumpedAt: Monotonic | undefined;
  /** Each is later and shorter than the one before it. */
  #stalls: { endedAt: Monotonic; ms: number }[] = [];
  /** The span that we are in, or were in last. It ends at the latest {@link confirm}. */
  #current: { startedAt: Monotonic; span: Span } | undefined;
  /** Our own spans, as far as the database does not have them yet. */
  #unrecorded: Span[] = [];
  /** What the database had when we last looked, of any worker. */
  #recorded: Span[] = [];
  #all: Span[] = [];

  /** We are listening while all of `needs` are up. */
  constructor(readonly needs: Pick<Condition, "upSince">[], readonly clock: Clock) {
    this.#lastPulse = read(clock);
  }

  /** A chore of its own, so that a slow search is no stall, and a stall during one is seen. */
  tick(): void {
    this.pulse();
  }

  /** Notices stalls and jumps of the clock. To be called before any verdict, too. */
  pulse(): void {
    const before = this.#lastPulse;
    const now = read(this.clock);
    this.#lastPulse = now;
    const ms = msBetween(before.monotonic, now.monotonic);
    if (ms > STALL_MS) {
      const longer = this.#stalls.filter((stall) => stall.ms > ms);
      this.#stalls = [...longer, { endedAt: now.monotonic, ms }];
    }
    const jumpMs = now.wall - before.wall - ms;
    if (Math.abs(jumpMs) > JUMP_MS) {
      this.#jumpedAt = now.monotonic;
      log.info("the clock jumped by {seconds} s, which counts as a break in listening", {
        seconds: Math.round(jumpMs / 1000),
      });
    }
  }

  /** Messages that came during the stall may still lie unread in the sockets. */
  get justStalled(): boolean {
    const stall = this.#stalls.at(-1);
    return stall !== undefined && msBetween(stall.endedAt, this.#lastPulse.monotonic) < TICK_MS;
  }

  /** The end of the latest outage or jump of the clock; undefined during an outage. */
  get since(): Monotonic | undefined {
    let since = this.#jumpedAt;
    for (const { upSince } of this.needs) {
      if (upSince === undefined) return undefined;
      since = latest(upSince, since);
    }
    return since;
  }

  /** As {@link since}, but a stall that is long for this timeout is a break too. */
  unbrokenSince(timeoutMs: number): WallTime | undefined {
    const { since } = this;
    const stall = this.#stalls.findLast(({ ms }) => ms > timeoutMs * FORGIVEN_SHARE);
    return since === undefined ? undefined : this.toWall(latest(since, stall?.endedAt));
  }

  /** Notes that every message sent before `upTo` has been heard and handled. For every tick. */
  confirm(upTo: Monotonic): void {
    const startedAt = this.#spanStart;
    if (startedAt === undefined) return;
    if (this.#current?.startedAt !== startedAt) {
      const from = this.toWall(startedAt);
      this.#current = { startedAt, span: { from, until: from } };
      this.#unrecorded.push(this.#current.span);
    }
    const { span } = this.#current;
    span.until = Math.max(span.until, this.toWall(upTo));
    this.#all = union([...this.#recorded, ...this.#unrecorded]);
  }

  /** For how long any worker has listened between the two times. The present is taken on trust. */
  listenedMs(from: WallTime, to: WallTime): number {
    const startedAt = this.#spanStart;
    const start = startedAt === undefined ? to : Math.min(this.toWall(startedAt), to);
    return coveredMs(this.#all, from, start) + Math.max(to - Math.max(from, start), 0);
  }

  /** What the database lacks of our listening, up to `upTo` if that is given. */
  unrecorded(upTo?: WallTime): Span[] {
    return this.#unrecorded
      .map(({ from, until }) => ({ from, until: Math.min(until, upTo ?? until) }))
      .filter(({ from, until }) => until > from);
  }

  /** Takes note of all that the database has now, and of what we have just added to it. */
  noteRecorded(all: Span[], added: Span[]): void {
    for (const span of this.#unrecorded) {
      span.from = added.find(({ from }) => from === span.from)?.until ?? span.from;
    }
    const current = this.#current?.span;
    this.#unrecorded = this.#unrecorded.filter((span) =>
      span === current || span.until > span.from
    );
    this.#recorded = all;
    this.#all = union([...all, ...this.#unrecorded]);
  }

  /** Any stall ends a span, however short it is. */
  get #spanStart(): Monotonic | undefined {
    const { since } = this;
    return since === undefined ? undefined : latest(since, this.#stalls.at(-1)?.endedAt);
  }

  toWall(time: Monotonic): WallTime {
    return toWall(time, this.#lastPulse);
  }
}
