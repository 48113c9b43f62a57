import assert from "node:assert/strict";
import fc from "fast-check";
import { parseSince } from "../../src/fleet/events.ts";
import { aboutDevices } from "../../src/notify/message.ts";
import { bytes, idOf, range } from "../support/devices.js";

const news = (name, status = "lost", location = "") => ({
  status,
  device: { id: idOf(1), name, location, mac_address: null, last_seen: 0, heard_at: 1 },
});
const NOW = { wall: 960_000, reading: 1, exactAfter: 1 };
const about = (...all) => aboutDevices(all, new Map([[1, 291], [3, 8]]), NOW);

Deno.test("a message gives the totals, and names the devices", () => {
  assert.equal(about(news("Cold store")).title, "Cold store is lost");
  const { message } = about(
    news("Porch", "ok"),
    news("Cold store", "lost", "Cellar"),
    news("Old", "forgotten"),
  );
  assert.equal(
    message,
    "1 device lost, 1 back, 1 no longer lost. In all, 8 of 299 are lost.\n\n" +
      "Lost:\n• Cold store (Cellar), last seen 16 min ago\n\nBack:\n• Porch\n\n" +
      "No longer lost:\n• Old, now forgotten",
  );
});

Deno.test("a message of any size fits every receiver", () => {
  for (
    const text of ["a", "W".repeat(255), "😀".repeat(255), "@".repeat(255), "\x1b".repeat(255)]
  ) {
    const all = range(5000).map((n) => news(text, ["lost", "ok", "disabled"][n % 3], text));
    const { message, devices } = aboutDevices(all, new Map(), NOW);
    assert.ok(message.length < 2000 && bytes(message).length < 4000);
    assert.match(message, /^1,666 devices lost, 1,667 back[^]*• [^]*and 1,6\d\d more/);
    assert.deepEqual([devices.length, devices[0].name], [1000, text]);
  }
});

Deno.test("a device's text mentions nobody, links nothing, and forges no line", () => {
  const piece = fc.constantFrom(
    ...["@channel", "<!here>", "<@U1>", "https://a.example/b", "www.a.example", "[a](b)", "#town"],
    ...["~town", "&#64;all", "&commat;all", "mailto:a", "/start", "\nBack:", " ", "x", "."],
  );
  fc.assert(
    fc.property(fc.array(piece, { minLength: 1, maxLength: 4 }), (pieces) => {
      const { title, message } = about(news(pieces.join(""), "lost", pieces.join("")));
      assert.doesNotMatch(`${title} ${message}`, /[@<>[\]#~/]|\.[a-z]|:[a-z]|&\w+;/);
      assert.equal(message.split("\n").length, 4);
    }),
    { seed: 22, numRuns: 300 },
  );
});

Deno.test("since is a duration or a time", () => {
  for (const text of ["2026-01-31T21:00Z", "2026-01-31 22:00+01:00", "2026-01-31T22:00:00 01:00"]) {
    assert.equal(parseSince(text), Date.UTC(2026, 0, 31, 21), text);
  }
  assert.equal(parseSince("2026-01-31"), new Date(2026, 0, 31).getTime());
  assert.ok(parseSince("12h") <= Date.now() - 12 * 3_600_000);
  for (const text of ["2026-02-30", "2026-13-01", "2026-", "yesterday", "2026-01-31 25:00"]) {
    assert.throws(() => parseSince(text), /expected .*2026-01-31 22:00/, text);
  }
});
