/** Tells a payload that is compressed or binary by its first bytes. Nothing is unpacked. */

/** Each pattern reads the bytes as hex digits. In the binary forms, a short key follows a map's head. */
const BINARY: [name: string, start: RegExp][] = [
  ["gzip", /^1f8b/],
  ["zlib", /^(78(01|5e|9c|da)|18(19|57|95|d3)|28(15|53|91|cf)|38(11|4f|8d|cb))/],
  ["MessagePack", /^(8[^0]|de.{4}|df.{8})[ab].[4-7]/],
  ["CBOR", /^(d9d9f7)?(a[^0]|b[0-7f]|b8..|b9.{4})(6[^0]|7[0-7])[4-7]/],
];
/** Of JSON, gzip or zlib. */
const BASE64 = /^"?(ey|ew|H4sI|e[JN])[\w+/=\r\n-]{20}/;

const BYTES_READ = 32;

/** Why a payload that is not JSON is none, if it is packed. */
export function packingOf(bytes: Uint8Array): string | undefined {
  const start = bytes.subarray(0, BYTES_READ);
  const name = BASE64.test(String.fromCharCode(...start))
    ? "base64"
    : BINARY.find(([, pattern]) => pattern.test(start.toHex()))?.[0];
  return name && `expected JSON, got what looks like ${name}; send plain JSON, not packed`;
}
