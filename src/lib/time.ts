/** Waiting: pauses, deadlines and back-off. */

/** Resolves after `ms`, or as soon as the signal aborts. Never rejects. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const done = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", done);
      resolve();
    };
    const timer = setTimeout(done, ms);
    signal?.addEventListener("abort", done);
  });
}

/** Work that has gone on for this long gives way to other work. */
export const TURN_MS = 10;

/** It takes a timer: a chain of {@link nextTurn} can leave the sockets unread for a second. */
export function giveWay(): Promise<void> {
  return pause(1);
}

/** Lets what is ready to run go first. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

export class Timeout extends Error {}

/** Rejects with a {@link Timeout} when `work` takes longer than `ms`. The work goes on. */
export function within<T>(ms: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Timeout(`no answer within ${ms / 1000} s`)), ms);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Doubles from 50 ms to 4 s. The jitter keeps several workers from retrying in step. */
export function backoff(failures: number): number {
  return Math.min(25 * 2 ** failures, 4000) * (0.75 + Math.random() / 4);
}
