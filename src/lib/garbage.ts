/** Early garbage collection. Without `--expose-gc` it does nothing. */
const COLLECT_EVERY_BYTES = 2 * 2 ** 20;
let [bytes, collections] = [0, 0];
const { gc } = globalThis as { gc?(options: object): void };

/**
 * To be told of bytes read. V8 hardly counts buffers, and lets some 70 MiB of dead ones pile up in
 * a flood of large messages. A minor collection frees most in a millisecond.
 */
export function noteBuffer({ length }: Uint8Array): void {
  if ((bytes += length) < COLLECT_EVERY_BYTES) return;
  bytes = 0;
  gc?.({ type: ++collections % 16 === 0 ? "major" : "minor" });
}

/** Gives back the few MiB that loading took, which an idle worker would keep for long. */
export function shrink(): void {
  gc?.({ type: "major", flavor: "last-resort" });
}
