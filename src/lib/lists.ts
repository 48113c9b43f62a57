import { nextTurn } from "./time.ts";

const ITEMS_PER_TURN = 2000;

export function halves<T>(list: T[]): [T[], T[]] {
  const half = list.length >> 1;
  return [list.slice(0, half), list.slice(half)];
}

export function* chunks<T>(list: T[], size: number): Generator<T[]> {
  for (let i = 0; i < list.length; i += size) yield list.slice(i, i + size);
}

export function unique<T>(list: T[]): T[] {
  return [...new Set(list)];
}

/** Gives a long list in parts, and lets other work run between them. */
export async function* inTurns<T>(list: T[]): AsyncGenerator<T[]> {
  for (const some of chunks(list, ITEMS_PER_TURN)) {
    yield some;
    if (list.length > ITEMS_PER_TURN) await nextTurn();
  }
}
