import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { deflateSync, gzipSync } from "node:zlib";
import { parsePayload } from "../../src/protocol/parse.ts";
import { bytes, device } from "../support/devices.js";

Deno.test("a packed payload is named, with the cure", () => {
  const json = Buffer.from(bytes(device(1)));
  const map = (...head) => Buffer.concat([Buffer.from(head), Buffer.from("mac_address")]);
  const packed = {
    gzip: [gzipSync(json)],
    zlib: [1, 5, 6, 9].map((level) => deflateSync(json, { level })).concat([
      deflateSync(json, { windowBits: 9 }),
    ]),
    base64: [json, gzipSync(json), deflateSync(json)].map((one) => bytes(one.toString("base64"))),
    MessagePack: [map(0x84, 0xab), map(0xde, 0, 4, 0xab)],
    CBOR: [
      map(0xa4, 0x6b),
      map(0xbf, 0x6b),
      map(0xb9, 0, 4, 0x6b),
      map(0xd9, 0xd9, 0xf7, 0xa4, 0x6b),
    ],
  };
  for (const [name, payloads] of Object.entries(packed)) {
    for (const payload of payloads) {
      assert.match(
        parsePayload(payload, "warn").reasons.join("|"),
        new RegExp(`^[^|]*like ${name}; send plain JSON[^|]*$`),
      );
    }
  }
  for (const text of ["online", "21.5", "x".repeat(40), "[1, 2]", "£abc", "Über"]) {
    assert.doesNotMatch(parsePayload(bytes(text), "warn").reasons.join(), /plain JSON/, text);
  }
});
