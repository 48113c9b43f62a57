/** What an operator types and reads, and what a copy compares. */
import assert from "node:assert/strict";
import { parseEdit } from "../../src/fleet/edit.ts";
import { FIELD_NAMES, FIELDS } from "../../src/fleet/fields.ts";
import { cursorOf, parseDeviceCursor } from "../../src/fleet/cursor.ts";
import { filterFor, parseStatus } from "../../src/fleet/selection.ts";
import { describeWeek, weekOf } from "../../src/fleet/week.ts";
import { differingPart } from "../../src/fleet/device_export.ts";
import {
  ago,
  describeChange,
  describeChanges,
  describeDoubt,
  describePins,
  describeTimeout,
} from "../../src/fleet/wording.ts";
import { codeName, DATA_TYPE } from "../../src/protocol/announcement.ts";
import { apply, device, editOne, fleet, idOf, range, sourceOf, views } from "../support/devices.js";
import { storeAt } from "../support/stores.js";

Deno.test("an edit is refused with the name of its field", () => {
  for (
    const [fields, why] of [
      [[], /a JSON object/],
      [{ colour: "red" }, /colour: expected one of/],
      [{ name: "" }, /name: /],
      [{ disabled: "yes" }, /disabled: expected true or false/],
      [{ mute: "6" }, /mute: expected a unit/],
    ]
  ) assert.throws(() => parseEdit(fields), why);
  assert.deepEqual(
    parseEdit({ location: null, lost_after: "off", mute: "1h", disabled: false }),
    { location: null, lost_after: -1, mute: 3_600_000, disabled: false },
  );
});

Deno.test("each field shows in the form and in history as it was set", async () => {
  await using store = await storeAt("memory:");
  await apply(store, fleet(1));
  const form = async (edit) => {
    await editOne(store, idOf(1), edit);
    const [view] = await views(store, {}, 900_000);
    const [{ changes: [change] }] = (await store.history([idOf(1)])).get(idOf(1));
    const boxes = FIELD_NAMES.filter((name) => FIELDS[name].resetBox?.(view));
    return {
      typed: FIELDS.lost_after.typed(view),
      boxes,
      recorded: change.new,
      why: describeTimeout(view),
    };
  };
  assert.deepEqual(await form({ name: "A" }), {
    typed: "",
    boxes: ["name"],
    recorded: { name: "A", pinned: "name" },
    why: "15m (by LOST_AFTER)",
  });
  assert.partialDeepStrictEqual(await form({ lost_after: -1 }), {
    typed: "off",
    recorded: { lost_after: "off" },
    why: "never (set for this device)",
  });
  assert.equal((await form({ lost_after: 90_000 })).typed, "1m30s");
  const muted = await form({ mute: 60_000, name: null });
  assert.deepEqual(muted.boxes, ["mute"]);
  assert.match(muted.recorded.mute, /^until 20/);
  assert.deepEqual((await form({ mute: null })).recorded, { mute: "off" });
});

Deno.test("a cursor serves only the order that it was made for", () => {
  const [plain, text, time] = [undefined, "a", 5].map((key) => cursorOf({ id: idOf(1), key }));
  assert.deepEqual(parseDeviceCursor(time, "last_seen"), { id: idOf(1), key: 5 });
  const nul = cursorOf({ id: idOf(1), key: "\0" });
  for (
    const [cursor, sort] of [["x"], [plain, "name"], [text], [text, "last_seen"], [nul, "name"]]
  ) {
    assert.throws(
      () => parseDeviceCursor(cursor, sort),
      /the cursor from next/,
      `${cursor} ${sort}`,
    );
  }
});

Deno.test("changes read as sentences, and a long list is cut", () => {
  const part = (name, data_type_id) => ({ name, type: "T", data_type_id });
  const changes = [
    { kind: "device", old: null, new: { name: "A" } },
    { kind: "device", old: { name: "A", status: "lost" }, new: { name: "B", status: "ok" } },
    { kind: "sensor", old: null, new: part("S", 1) },
    { kind: "actor", old: part("S", 1), new: null },
    { kind: "sensor", old: part("S", 1), new: part("S", 2) },
  ];
  const [first, second] = [1, 2].map((code) => codeName(DATA_TYPE, code));
  assert.deepEqual(describeChanges({ changes }, 9), [
    'registered as "A"',
    'name "A" → "B", status lost → ok',
    `sensor "S" added (T, ${first})`,
    `actor "S" removed (T, ${first})`,
    `sensor "S": data_type_id ${first} → ${second}`,
  ]);
  assert.deepEqual(describeChanges({ changes }, 1), ['registered as "A"', "and 4 more"]);
  assert.equal(ago(null, 0), "never");
});

Deno.test("a doubt comes with its reason, and a filter finds by it", async () => {
  await using store = await storeAt("memory:");
  await apply(store, fleet(2));
  await apply(store, [device(3)], { now: Date.now() });
  await editOne(store, idOf(2), { lost_after: -1 });
  const [overdue, unwatched, plain] = (await views(store, { sort: "name" }, 60_000)).map(
    describeDoubt,
  );
  assert.match(overdue, /takes 1m of unbroken listening, or 2m in all/);
  assert.match(unwatched, /own timeout is set to off/);
  assert.equal(plain, undefined);
  assert.deepEqual(
    (await views(store, { sort: "name" }, "auto")).map(({ lost_after_from }) => lost_after_from),
    ["rhythm", "device", "rhythm"],
  );
  const found = async (selection) =>
    (await store.find(await filterFor(sourceOf(store, 60_000), selection))).length;
  const statuses = ["OVERDUE", "unwatched", "ok", "lost"].map((text) => ({
    status: parseStatus(text),
  }));
  assert.deepEqual(await Array.fromAsync([...statuses, { unseenForMs: 60_000 }], found), [
    1,
    1,
    3,
    0,
    2,
  ]);
});

Deno.test("two devices differ in the first part that is not the same, but never by a reading", () => {
  const whole = {
    details: 1,
    presence: { last_seen: 1, heard_at: 1 },
    notes: 1,
    history: 1,
    sensors: [],
    actors: [],
  };
  const changes = [{ details: 2 }, { presence: { last_seen: 2 } }, { notes: 2 }, { history: 2 }, {
    actors: [{ id: 1 }],
  }, { presence: { last_seen: 1, heard_at: 2 } }];
  assert.deepEqual(changes.map((change) => differingPart(whole, { ...whole, ...change })), [
    "details",
    "times",
    "notes",
    "events",
    "actors",
    undefined,
  ]);
});

Deno.test("a week is drawn from history, and says nothing that history does not", () => {
  const DAY = 86_400_000;
  const change = (day, old, now) => ({
    time: day * DAY,
    changes: [{ old: { status: old }, new: { status: now } }],
  });
  const week = (status, firstDay, entries, listened = [[0, 10]]) =>
    weekOf(
      {
        status,
        first_seen: firstDay && new Date(firstDay * DAY).toISOString(),
      },
      entries,
      listened.map(([from, to]) => ({ from: from * DAY, to: to * DAY })),
      10 * DAY,
    );
  const words = (...args) =>
    week(...args).map(({ status, to }) => `${status} to ${to / DAY}`).join(", ");
  const eventful = [change(9, "ok", "disabled"), change(7, "lost", "ok"), change(6, "ok", "lost")];
  assert.equal(
    words("disabled", 5, eventful),
    "no record to 5, ok to 6, lost to 7, ok to 9, disabled to 10",
  );
  assert.equal(
    describeWeek(week("disabled", 5, eventful)),
    "not lost for 80% of the 5 days on record; 1 outage; disabled for 24 h",
  );
  assert.equal(describeWeek(week("ok", 1, [])), "not lost for 100% of the 7 days on record");
  assert.equal(words("lost", 1, [change(2, "ok", "lost")]), "lost to 10");
  assert.equal(words("ok", 1, [change(6, "ok", "lost")]), "ok to 6, no record to 10");
  assert.equal(words("lost", 1, [change(99, "ok", "lost")]), "ok to 10");
  assert.equal(describeWeek(week("ok", null, [])), "no record");
  assert.equal(words("lost", 1, []), "no record to 10");
  const full = range(50).map((n) => n % 2 ? change(8, "lost", "ok") : change(8, "ok", "lost"));
  assert.equal(words("ok", 1, full), "no record to 8, ok to 10");

  assert.equal(describeWeek(week("ok", 1, [], [[0, 2]])), "no record");
  const cut = [[0, 5], [5.5, 8], [8.005, 10]];
  assert.equal(
    words("ok", 1, [], cut),
    "ok to 5, no record to 5.5, ok to 8, no record to 8.005, ok to 10",
  );
  assert.equal(
    describeWeek(week("ok", 1, [change(6, "lost", "ok"), change(4.5, "ok", "lost")], cut)),
    "not lost for 84.6% of the 6 days 12 h on record; 1 outage",
  );
});

Deno.test("an operator's changes read in the operator's words", () => {
  const words = (old, now) => describeChange({ kind: "device", old, new: now });
  assert.equal(
    words({ pinned: "name, location" }, { pinned: "name, description" }),
    "description set by hand, location as announced again",
  );
  assert.equal(
    words({ lost_after: "default", mute: "until X" }, { lost_after: "1h", mute: "off" }),
    "timeout default → 1h, mute ended",
  );
  const mute = {
    kind: "device",
    old: { mute: "off" },
    new: { mute: "until 2027-01-01T08:00:00Z" },
  };
  assert.equal(describeChange(mute, "2027-01-01T00:00:00Z"), "muted for 8h");
  const inMs = (ms) => ago(new Date(ms).toISOString(), 0);
  assert.deepEqual([inMs(8 * 3_600_000 - 900), inMs(3_599_000)], ["in 8 h", "in 1 h"]);
});

Deno.test("what a device announces is shown beside its pin", async () => {
  await using store = await storeAt("memory:");
  await apply(store, fleet(1));
  await editOne(store, idOf(1), { name: "Mine", location: "Cellar" });
  await apply(store, [device(1, { name: "Pump" })]);
  assert.equal(describePins((await views(store))[0]), 'name (it announces "Pump"), location');
});
