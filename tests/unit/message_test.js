import assert from "node:assert/strict";
import fc from "fast-check";
import { parseSince } from "../../src/fleet/events.ts";
import { aboutDevices } from "../../src/notify/message.ts";
import { aboutOutage } from "../../src/notify/own_messages.ts";
import { bytes, idOf, range } from "../support/devices.js";

const MINUTE = 60_000;
const NOW = { wall: 100 * MINUTE, listened: 100 * MINUTE };
const before = { device: { last_seen: 0, heard_at: 0 } };
const at = (type, minute, now = {}) => ({ type, time: minute * MINUTE, changes: [{ new: now }] });

function news(name, status = "lost", location = "", more = {}) {
  const { notes, last_seen = 84 * MINUTE, heard_at = last_seen, ...rest } = more;
  const device = { id: idOf(1), name, location, mac_address: null, last_seen, heard_at, notes };
  return { status, device, before, history: [], timeoutMs: 15 * MINUTE, ...rest };
}

const background = (silent = {}) => ({
  counts: new Map([[1, 291], [3, 8]]),
  silences: {
    locations: new Map(
      Object.entries(silent).map(([place, members]) => [place, { members, heard: [] }]),
    ),
  },
  suffix: () => "",
  expected: 0,
  now: NOW,
  calm: true,
});
const about = (...all) => aboutDevices(all, background()).notification;

Deno.test("a title names a device or a location where it can", () => {
  const lost = (location, count) =>
    range(count).map((n) => news(`${location}${n}`, "lost", location));
  for (
    const [all, title] of [
      [[news("Freezer")], "Freezer is lost"],
      [[news("Gate", "ok"), news("Freezer")], "Freezer is lost, Gate is back"],
      [lost("Barn", 2), "Barn1 and Barn2 are lost"],
      [lost("", 3), "3 devices are lost"],
      [[...lost("Attic", 1), ...lost("Barn", 4)], "4 devices in Barn are lost, Attic1 is lost"],
      [
        [...lost("A", 1), ...lost("B", 3), ...lost("C", 2)],
        "3 devices in B are lost, 3 more are lost",
      ],
    ]
  ) assert.equal(about(...all).title, title);
  const all = [...lost("A", 1), ...lost("B", 2)];
  const still = all.map((one) => ({ ...one, before: { certain: true } }));
  assert.partialDeepStrictEqual(about(...still), {
    title: "3 devices are still lost",
    devices: [],
  });
});

Deno.test("a location counts as called silent only if it is so, and the message has room for it", () => {
  const places = range(60).map((n) => `shed ${100 + n}`);
  const all = ["Barn", "Barn is silent", ...places].map((place) => news("Pump", "lost", place));
  const silent = Object.fromEntries(places.map((place) => [place, [{ isLost: true }]]));
  const { notification: { message }, silentAt } = aboutDevices(all, background(silent));
  const called = all.map(({ device }) => device).filter(silentAt).map(({ location }) => location);
  assert.deepEqual(called, places.filter((place) => message.includes(`\n${place} is silent:`)));
  assert.ok(called.length > 0 && called.length < places.length);
});

Deno.test("a message goes by location, and says what is known of each device", () => {
  const member = (isLost, minutes) => ({ isLost, quietMs: minutes * MINUTE });
  const barn = [member(true, 16), member(false, 10), member(false, 12)];
  const thrice = [at("lost", 99), at("lost", 60), at("lost", 30)];
  const { notification: { message } } = aboutDevices([
    news("Old", "forgotten"),
    news("Gate", "ok", "Yard", { history: [at("recovered", 80), at("lost", 15)] }),
    news("Bell", "ok", "Yard", { last_seen: 0 }),
    news("Horn", "ok", "Yard", { history: [at("recovered", 80, { lost_after: "off" })] }),
    news("Pump", "ok", "Yard", { history: [at("recovered", 99), ...thrice] }),
    news("Lamp", "ok", "yard", { history: [at("recovered", 80), at("lost", 15)], heard_at: 9 }),
    news("Tank", "lost", "Barn", { history: thrice, notes: { problems: { rejected: "x" } } }),
    news("Vat", "lost", "Barn", { last_seen: 1, heard_at: 84 * MINUTE }),
  ], background({ barn }));
  assert.deepEqual(message.split("\n"), [
    "Barn is silent, 3 devices in Yard are back, Old is no longer lost, Bell and Horn are no longer lost. " +
    "In all, 8 of 299 are lost.",
    "",
    "Barn is silent: 1 of 3 lost, and nothing from the other 2 for 10 min",
    "• Tank: lost, last seen 16 min ago; its latest messages were rejected; unsteady, lost 3 times in 24 h; you will hear that it is back once it has been ok for 1h",
    "• Vat: lost, not heard for at least 16 min",
    "",
    "No location:",
    "• Old: no longer lost, now forgotten",
    "",
    "Yard:",
    "• Gate: back, gone for 1 h 20 min",
    "• Lamp: back",
    "• Pump: back, after dropping out 3 times",
    "• Bell: no longer lost, though not heard yet",
    "• Horn: no longer lost",
  ]);
});

Deno.test("our own paths stay as they are in the cause of an outage, which mentions nobody", () => {
  const { message } = aboutOutage("database", "pi.local", "sqlite:/var/lib/a.db: @all");
  assert.match(message, /worker pi\.local,[^]*sqlite:\/var\/lib\/a\.db: ＠all$/);
});

Deno.test("a message of any size fits every receiver", () => {
  for (
    const text of ["a", "W".repeat(255), "😀".repeat(255), "@".repeat(255), "\x1b".repeat(255)]
  ) {
    for (const places of [1, 70]) {
      const status = (n) => ["lost", "ok", "disabled"][n % 3];
      const all = range(1500).map((n) => news(text, status(n), `${n % places}${text}`));
      const { message, devices } = about(...all);
      assert.ok(message.length < 2000 && bytes(message).length < 4000, message);
      assert.match(message, /• [^]*and [\d,]+ more/);
      assert.deepEqual([devices.length, devices[0].name], [1000, text]);
    }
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
      assert.equal(message.split("\n").length, pieces.join("").trim() ? 4 : 3);
    }),
    { seed: 22, numRuns: 300 },
  );
});

Deno.test("since is a duration or a time", () => {
  for (const text of ["2026-01-31T21:00Z", "2026-01-31 22:00+01:00", "2026-01-31T22:00:00 01:00"]) {
    assert.equal(parseSince(text), Date.UTC(2026, 0, 31, 21), text);
  }
  assert.equal(parseSince("2026-01-31"), new Date(2026, 0, 31).getTime());
  const at = (day, hour) => new Date(2026, 0, day, hour).getTime();
  const recent = ["22:00", "7:00", "Yesterday", "yesterday 7:00", "today"];
  assert.deepEqual(recent.map((text) => parseSince(text, at(31, 8))), [
    at(30, 22),
    at(31, 7),
    at(30, 0),
    at(30, 7),
    at(31, 0),
  ]);
  assert.ok(parseSince("12h") <= Date.now() - 12 * 3_600_000);
  for (const text of ["2026-02-30", "2026-13-01", "2026-", "25:00", "2026-01-31 25:00"]) {
    assert.throws(() => parseSince(text), /expected .*2026-01-31 22:00/, text);
  }
});
