/** The two clocks, with types that keep their times apart. Nothing else reads the time. */
import { pause } from "./time.ts";

/** Milliseconds since 1970. It is what we store and show, and it can jump either way. */
export type WallTime = number;

/** Two machines' clocks may differ by this much, and both count as right. */
export const CLOCKS_APART_MS = 5000;

declare const MONOTONIC: unique symbol;
/**
 * A reading of the clock that never jumps, which means nothing outside this process. Two of them
 * can be compared with `<`. To the compiler it is no number, so it cannot be mixed with a wall time.
 */
export interface Monotonic {
  readonly [MONOTONIC]: true;
}

export interface Clock {
  wall(): WallTime;
  monotonic(): Monotonic;
  /** Resolves after `ms` of monotonic time, or as soon as the signal aborts. Never rejects. */
  pause(ms: number, signal?: AbortSignal): Promise<void>;
}

const toMs = (time: Monotonic): number => time as unknown as number;
const fromMs = (ms: number): Monotonic => ms as unknown as Monotonic;

/** The worker's parts are handed their clock. Only what times a socket or a file uses this one. */
export const systemClock: Clock = {
  wall: () => Date.now(),
  monotonic: () => fromMs(performance.now()),
  pause,
};

export function msBetween(from: Monotonic, to: Monotonic): number {
  return toMs(to) - toMs(from);
}

export function msSince(time: Monotonic, clock: Clock): number {
  return msBetween(time, clock.monotonic());
}

export function plus(time: Monotonic, ms: number): Monotonic {
  return fromMs(toMs(time) + ms);
}

/** Those that are undefined are passed over. */
export function earliest(first: Monotonic, ...others: (Monotonic | undefined)[]): Monotonic {
  return others.reduce<Monotonic>((a, b) => b !== undefined && b < a ? b : a, first);
}

/** Those that are undefined are passed over. */
export function latest(first: Monotonic, ...others: (Monotonic | undefined)[]): Monotonic {
  return others.reduce<Monotonic>((a, b) => b !== undefined && b > a ? b : a, first);
}
