const COLLECT_EVERY_BYTES = 2 * 2 ** 20;
const COLLECTIONS_PER_MAJOR = 16;
let bytes = 0;
let released = 0;
let collections = 0;

/**
 * To be told of bytes read. V8 hardly counts buffers, and lets some 70 MiB of dead ones pile up in
 * a flood of large messages. A minor collection frees most in a millisecond. Needs `--expose-gc`.
 */
export function noteBuffer({ length }: Uint8Array): void {
  bytes += length;
  if (bytes < COLLECT_EVERY_BYTES) return;
  bytes = 0;
  collections++;
  collect(collections % COLLECTIONS_PER_MAJOR === 0 ? "major" : "minor");
}

/** For buffers that were held for a while, which only a major collection frees. */
export function noteReleased(count: number): void {
  released += count;
  if (released < 2 * COLLECT_EVERY_BYTES) return;
  released = 0;
  queueMicrotask(() => collect("major"));
}

function collect(type: "major" | "minor"): void {
  (globalThis as { gc?(options: object): void }).gc?.({ type });
}
