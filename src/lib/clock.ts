/** The three clocks, with types that keep their times apart. Nothing else reads the time. */
import { pause } from "./time.ts";

/** Milliseconds since 1970. It is what we store and show, and it can jump either way. */
export type WallTime = number;

/** Two machines' clocks may differ by this much, and both count as right. */
export const CLOCKS_APART_MS = 5000;

/** No release is older, so an earlier time is from a clock that has never been set. */
export const EARLIEST = Date.UTC(2026, 0, 1);

declare const CLOCK: unique symbol;
/**
 * A time on some other clock. Two of one clock can be compared with `<`. To the compiler it is no
 * number, so it cannot be mixed with a wall time, nor with a time on a third clock.
 */
interface TimeOn<Name> {
  readonly [CLOCK]: Name;
}

/** On the clock that never jumps, which means nothing outside this process. */
export type Monotonic = TimeOn<"monotonic">;

/**
 * For how many milliseconds any worker has listened, in the registry's whole life. It starts at 1
 * and only grows, whatever the wall clock does. A device's silence is the difference of two.
 */
export type ListeningTime = TimeOn<"listening">;

export interface Clock {
  wall(): WallTime;
  monotonic(): Monotonic;
  /** Resolves after `ms` of monotonic time, or as soon as the signal aborts. Never rejects. */
  pause(ms: number, signal?: AbortSignal): Promise<void>;
}

export const toMs = <Name>(time: TimeOn<Name>): number => time as unknown as number;
const fromMs = <Name>(ms: number): TimeOn<Name> => ms as unknown as TimeOn<Name>;

/** For a number that was stored. */
export const listeningTime: (ms: number) => ListeningTime = fromMs;

/** The worker's parts are handed their clock. Only what times a socket or a file uses this one. */
export const systemClock: Clock = {
  wall: () => Date.now(),
  monotonic: () => fromMs(performance.now()),
  pause,
};

export function msBetween<Name>(from: TimeOn<Name>, to: TimeOn<NoInfer<Name>>): number {
  return toMs(to) - toMs(from);
}

export function msSince(time: Monotonic, clock: Clock): number {
  return msBetween(time, clock.monotonic());
}

export function plus<Name>(time: TimeOn<Name>, ms: number): TimeOn<Name> {
  return fromMs(toMs(time) + ms);
}

/** Those that are undefined are passed over. */
type Others<Name> = (TimeOn<NoInfer<Name>> | undefined)[];

export function earliest<Name>(first: TimeOn<Name>, ...others: Others<Name>): TimeOn<Name> {
  return others.reduce<TimeOn<Name>>((a, b) => b !== undefined && b < a ? b : a, first);
}

export function latest<Name>(first: TimeOn<Name>, ...others: Others<Name>): TimeOn<Name> {
  return others.reduce<TimeOn<Name>>((a, b) => b !== undefined && b > a ? b : a, first);
}
