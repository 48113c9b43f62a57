/** For a list whose items take only a little arithmetic each. */
const USUAL_CHUNK = 1000;

export function halves<T>(list: T[]): [T[], T[]] {
  const half = list.length >> 1;
  return [list.slice(0, half), list.slice(half)];
}

export function* chunks<T>(list: T[], size = USUAL_CHUNK): Generator<T[]> {
  for (let i = 0; i < list.length; i += size) yield list.slice(i, i + size);
}

export function unique<T>(list: T[]): T[] {
  return [...new Set(list)];
}
