/** The little of MQTT's wire format that we read and write ourselves. */

export const HIGHEST_ID = 65_535;

const MOST_LENGTH_BYTES = 4;

/** MQTT's variable-length number and where it ends; undefined if the bytes stop before that. */
export function readLength(
  bytes: Uint8Array,
  start: number,
): { value: number; end: number } | undefined {
  let value = 0;
  for (let at = start; at < bytes.length; at++) {
    // Seven bits to a byte, the lowest first. The top bit says that more follow.
    value += (bytes[at] & 0x7f) * 128 ** (at - start);
    const isLast = bytes[at] < 0x80 || at - start + 1 === MOST_LENGTH_BYTES;
    if (isLast) return { value, end: at + 1 };
  }
}

export function writeLength(value: number): number[] {
  return value < 128 ? [value] : [value % 128 | 0x80, ...writeLength(Math.floor(value / 128))];
}

export function twoBytes(value: number): number[] {
  return [value >> 8, value & 0xff];
}
