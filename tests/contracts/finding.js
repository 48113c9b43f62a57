/** Pinning, finding and naming devices, on any store. */
import assert from "node:assert/strict";
import fc from "fast-check";
import { forget, forgetOne } from "../../src/fleet/forget.ts";
import { editEach } from "../../src/fleet/admin.ts";
import { countByStatus, total } from "../../src/fleet/census.ts";
import { copyRegistry } from "../../src/fleet/copy.ts";
import { recentEvents } from "../../src/fleet/events.ts";
import { cursorOf, parseDeviceCursor, parseLocationCursor } from "../../src/fleet/cursor.ts";
import { Ambiguous, resolveId, searchText } from "../../src/fleet/find.ts";
import { locationPage } from "../../src/fleet/locations.ts";
import { filterFor, ranked } from "../../src/fleet/selection.ts";
import { selectionOf } from "../../src/http/query.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { componentId } from "../../src/protocol/ids.ts";
import { addStatus } from "../../src/registry/status.ts";
import { noWrites } from "../../src/registry/writes.ts";
import {
  apply,
  device,
  editOne,
  fleet,
  idOf,
  outcomes,
  range,
  setStatus,
  sourceOf,
  views,
} from "../support/devices.js";
import { storeAt, testEach } from "../support/stores.js";

const view = async (store, n) => (await views(store, { ids: [idOf(n)] }, 900_000))[0];
const write = (store, more) => store.transaction((tx) => tx.write({ ...noWrites(), ...more }));
const rows = (changes) => ({ insert: [], update: [], delete: [], ...changes });

/** Two at a time, through cursors as a client would hold them. */
async function paged(store, query) {
  const ids = [];
  for (let page = await store.find({ ...query, limit: 2 }); page.length > 0;) {
    ids.push(...page.map(({ id }) => id));
    const after = parseDeviceCursor(cursorOf(page.at(-1)), query.sort);
    page = await store.find({ ...query, after, limit: 2 });
  }
  return ids;
}

const CASES = {
  async "pages, filters and searches"(store) {
    const special = [device(8, { name: "100% ÖL_Tank!" }), device(9, { description: "Ol 😀" })];
    await apply(store, [...fleet(7), ...special]);
    await setStatus(store, 2, 3);
    const ids = async (query) =>
      (await store.devices({ limit: 100, ...query })).map(({ details }) => details.id);
    const all = range(9).map(idOf).sort();
    assert.deepEqual(await ids({ limit: 4 }), all.slice(0, 4));
    assert.deepEqual(await ids({ after: { id: all[3] } }), all.slice(4));
    assert.deepEqual(await ids({ status: 3 }), [idOf(2)]);
    assert.deepEqual(await ids({ mac: "02:00:00:00:00:05" }), [idOf(5)]);
    assert.deepEqual(await ids({ ids: [] }), []);
    const searches = {
      "%": 8,
      "_": 8,
      "!": 8,
      "öl": 8,
      "tank": 8,
      "😀": 9,
      "00:00:06": 6,
      "00.0006": 6,
      "attic": 3,
    };
    for (
      const [text, number] of Object.entries({
        ...searches,
        [idOf(4).slice(0, 6)]: 4,
        [idOf(5).replaceAll("-", "")]: 5,
      })
    ) {
      const others = text === "attic" ? [idOf(8)] : [];
      assert.deepEqual(await ids({ phrases: [text] }), [idOf(number), ...others].sort(), text);
    }
    for (const text of [idOf(4).slice(0, 5), idOf(4).slice(1, 8), ":00:06", "attic bme280"]) {
      assert.deepEqual(await ids({ phrases: [text] }), [], text);
    }
    assert.deepEqual(await ids({ phrases: ["attic", "bme280", "tank"] }), [idOf(8)]);
  },

  async "a pin outlasts heartbeats and outside edits, and a reset brings back the device's word"(
    store,
  ) {
    await apply(store, [device(1)]);
    const edit = { name: "Mine", location: "", lost_after: 60_000 };
    assert.equal(await editOne(store, idOf(1), edit), true);
    assert.equal(await editOne(store, idOf(1), edit), false);
    const renamed = device(1, { name: "Reflashed" });
    assert.deepEqual(outcomes(await apply(store, [device(1), renamed])), [
      "unchanged",
      "unchanged",
    ]);
    await write(store, { devices: rows({ update: [device(1, { name: "Outside" }).device] }) });
    assert.deepEqual(outcomes(await apply(store, [renamed])), ["updated"]);
    assert.partialDeepStrictEqual(await view(store, 1), {
      name: "Mine",
      location: "",
      pinned: ["name", "location"],
      lost_after_seconds: 60,
    });
    await editOne(store, idOf(1), { name: null, lost_after: null });
    const { name, pinned, lost_after_seconds } = await view(store, 1);
    assert.deepEqual([name, pinned, lost_after_seconds], ["Reflashed", ["location"], 900]);
    const [{ changes: [undone] }, , { changes: [done] }] = (await store.history([idOf(1)])).get(
      idOf(1),
    );
    assert.deepEqual(done.new, {
      name: "Mine",
      location: "",
      pinned: "name, location",
      lost_after: "1m",
    });
    assert.deepEqual(undone.new, { name: "Reflashed", pinned: "location", lost_after: "default" });
  },

  async "pins travel with a copy and go with forget"(store) {
    await apply(store, [device(1)]);
    await editOne(store, idOf(1), { description: "Mine", lost_after: -1 });
    await using copy = await storeAt("memory:");
    await copyRegistry(store, copy, { overwrite: false, clock: systemClock });
    await apply(copy, [device(1)]);
    assert.deepEqual(await view(copy, 1), await view(store, 1));
    await forgetOne(store, idOf(1));
    await apply(store, [device(1)]);
    const { description, pinned, lost_after_seconds } = await view(store, 1);
    assert.deepEqual([description, pinned, lost_after_seconds], ["Not real hardware", [], 900]);
  },

  async "a lost device is ok again if its new timeout has not run out"(store) {
    await apply(store, fleet(3), { now: Date.now() - 3_600_000 });
    await write(store, { statuses: range(3).map((n) => ({ id: idOf(n), status_id: 3 })) });
    const timeouts = [-1, 7_200_000, 60_000];
    for (const n of range(3)) await editOne(store, idOf(n), { lost_after: timeouts[n - 1] });
    const statuses = (await views(store, { sort: "name" })).map(({ status }) => status);
    assert.deepEqual(statuses, ["ok", "ok", "lost"]);
    await editOne(store, idOf(3), { lost_after: null }, 7_200_000);
    assert.equal((await view(store, 3)).status, "ok");
    const history = await store.history(range(3).map(idOf));
    assert.deepEqual([...history.values()].map(([{ type }]) => type), Array(3).fill("recovered"));
  },

  async "sorts by name and last seen across pages, both ways, with ties by id"(store) {
    const names = ["b", "A", "c'?", "B", "a", "b", `d${"😀".repeat(254)}`];
    for (const [i, name] of names.entries()) {
      await apply(store, [device(i + 1, { name })], { now: 1_800_000_000_000 - (i >> 1) });
    }
    await write(store, { devices: rows({ insert: [device(8, { name: "e" }).device] }) });
    const groups = (...all) => all.flatMap((group) => group.map(idOf).sort());
    const orders = {
      name: groups([2, 5], [1, 4, 6], [3], [7], [8]),
      last_seen: groups([8], [7], [5, 6], [3, 4], [1, 2]),
    };
    for (const [sort, ids] of Object.entries(orders)) {
      assert.deepEqual(await paged(store, { sort }), ids, sort);
      assert.deepEqual(await paged(store, { sort, descending: true }), ids.toReversed(), sort);
    }
  },

  async "the order of status has trouble first, and pages both ways"(store) {
    const now = Date.now();
    await apply(store, fleet(7), { now });
    await apply(store, [device(5)], { now: now - 120_000 });
    await apply(store, [{
      ...device(8, { id: idOf(9) }),
      mac_address: device(3).mac_address,
      sensors: [],
      actors: [],
    }], { now });
    const writes = noWrites();
    for (const [n, count] of [[4, 3], [2, 2]]) {
      for (const _ of range(count)) addStatus(writes, device(n).device, "silent", now);
    }
    addStatus(writes, device(2).device, "silent", now - 90_000_000);
    await write(store, { history: writes.history, statuses: [{ id: idOf(6), status_id: 3 }] });
    const query = await ranked(sourceOf(store, 60_000), { sort: "status" });
    const ids = [6, 5, 3, 4, 9, 1, 2, 7].map(idOf);
    assert.deepEqual(await paged(store, query), ids);
    assert.deepEqual(await paged(store, { ...query, descending: true }), ids.toReversed());
    assert.deepEqual((await views(store)).filter(({ unsteady }) => unsteady).map(({ id }) => id), [
      idOf(4),
    ]);

    // The store and the views each have their own form of these rules.
    const withOthers = noWrites();
    addStatus(withOthers, device(2).device, "silent", now).changes[0].together = true;
    await write(store, {
      history: withOthers.history,
      notes: new Map([[idOf(7), { lostAfter: -1 }]]),
    });
    const source = sourceOf(store, 60_000);
    const all = await views(store, {}, 60_000);
    for (
      const [status, numbers] of Object.entries({ unsteady: [4], overdue: [5], unwatched: [7] })
    ) {
      const found = await store.find(await filterFor(source, { status }));
      for (const some of [found, all.filter((view) => view[status])]) {
        assert.deepEqual(some.map(({ id }) => id), numbers.map(idOf), status);
      }
    }
  },

  async "a device that is heard after it was chosen is neither forgotten nor changed"(store) {
    await apply(store, fleet(2));
    const source = sourceOf(store, 60_000);
    const filter = await filterFor(source, { status: "overdue" });
    const ids = (await store.find(filter)).map(({ id }) => id);
    await apply(store, [device(1)], { now: Date.now() });
    assert.equal((await editEach(source, ids, () => ({ disabled: false }), filter)).length, 1);
    assert.equal(await forget(store, ids, { filter }), 1);
    assert.deepEqual((await store.find({})).map(({ id }) => id), [idOf(1)]);
  },

  async "locations come with most lost first, a page at a time, and filter history"(store) {
    const places = ["Küche", "KÜCHE", "Kuche", "", "Barn", "Barn", "Attic"];
    await apply(store, places.map((location, i) => device(i + 1, { location })));
    await write(store, { statuses: [1, 5, 6].map((n) => ({ id: idOf(n), status_id: 3 })) });
    const found = [];
    let page;
    while (!page || page.next) {
      page = await locationPage(sourceOf(store), 2, page && parseLocationCursor(page.next));
      found.push(
        ...page.locations.map(({ location, lost, counts }) => [location, lost, total(counts)]),
      );
      assert.equal(page.all, 5);
    }
    assert.deepEqual(found, [["Barn", 2, 2], ["KÜCHE", 1, 2], ["", 0, 1], ["Attic", 0, 1], [
      "Kuche",
      0,
      1,
    ]]);
    await apply(store, [device(5, { location: "Barn" })], { now: 2000 });
    const events = async (query) =>
      (await store.findEvents({ limit: 9, ...query })).map(({ device_id }) => device_id);
    assert.deepEqual(await events({ of: { location: "" } }), [idOf(4)]);
    assert.deepEqual(await events({ of: { location: "barn" }, limit: 1 }), [idOf(5)]);
    assert.deepEqual(await events({ of: { ids: [idOf(5)] }, type: "created" }), [idOf(5)]);
  },

  async "recent activity folds a device's updates into one"(store) {
    await apply(store, fleet(2), { now: 1000 });
    await apply(store, [device(2, { name: "b" })], { now: 2000 });
    await apply(store, range(9).map((n) => device(1, { name: `a${n}` })), { now: 3000 });
    const rows = (await recentEvents(store, 3)).map((
      { type, times, changes },
    ) => [type, times, changes[0].new.name]);
    assert.deepEqual(rows.slice(0, 2), [["updated", 9, "a9"], ["updated", 1, "b"]]);
    assert.deepEqual(rows.slice(2).map(([type, times]) => [type, times]), [["created", 1]]);
  },

  async "recent activity is newest first, also across types and within one millisecond"(store) {
    await apply(store, [device(1), device(1, { name: "a" })], { now: 1000 });
    await apply(store, [device(2)], { now: 2000 });
    await apply(store, [device(2, { name: "b" })], { now: 3000 });
    const rows = (await recentEvents(store, 9)).map(({ device_id, type }) => [device_id, type]);
    assert.deepEqual(rows, [2, 1].flatMap((n) => [[idOf(n), "updated"], [idOf(n), "created"]]));
  },

  async "a search finds components, ignores case in any script, and is counted"(store) {
    const all = [device(1, { name: "KÜHLRAUM ΟΔΟΣ" }), device(2), device(3, { name: "Kuhlraum" })];
    all[1].sensors[2].type = "DS18B20";
    all[2].actors[0].name = "ПОМПА";
    await apply(store, all);
    for (const [typed, n] of [["Kühl", 1], ["οδος", 1], ["ΟΔΟΣ", 1], ["ds18b", 2], ["помп", 3]]) {
      const text = searchText(typed);
      assert.deepEqual(
        (await store.find({ phrases: [text] })).map(({ id }) => id),
        [idOf(n)],
        typed,
      );
    }
    assert.deepEqual(await countByStatus(store, { phrases: ["bme280"] }), new Map([[1, 3]]));
  },

  async "a location is matched whole, in any case, and sorts"(store) {
    const places = ["KÜCHE", "küche", "Küche 2", "a_c", "abc"];
    await apply(store, places.map((location, i) => device(i + 1, { location })));
    const at = async (location) => (await store.find({ location })).map(({ id }) => id);
    assert.deepEqual([await at("küche"), await at("a_c")], [[1, 2].map(idOf).sort(), [idOf(4)]]);
    assert.deepEqual(
      (await paged(store, { sort: "location" })).slice(0, 2).sort(),
      [4, 5].map(idOf).sort(),
    );
  },

  async "spaces at its ends, and how its accents are stored, make no second location"(store) {
    const name = "Йога Küche Bär";
    const places = [
      name,
      ` ${name}  `,
      name.normalize("NFD"),
      name.toUpperCase().normalize("NFD"),
      name.replace("ü", "u\u0308"),
    ];
    await apply(
      store,
      [...places, "Иога Kuche Bar", " ", ""].map((location, i) => device(i + 1, { location })),
    );
    for (const location of places) {
      assert.equal((await store.find({ location })).length, 5, location);
    }
    assert.equal((await store.find({ location: "" })).length, 2);
    const { locations } = await locationPage(sourceOf(store), 9);
    assert.deepEqual(locations.map(({ counts }) => counts.get(1)).sort(), [1, 2, 5]);
    assert.equal((await view(store, 2)).location, places[1]);
  },

  async "devices can be sorted by when they were first seen"(store) {
    for (const n of [3, 1, 2]) {
      await apply(store, [device(n)], { now: 900 + [3, 1, 2].indexOf(n) * 100 });
    }
    await apply(store, [device(3)], { now: 5000 });
    assert.deepEqual(
      await paged(store, { sort: "first_seen", descending: true }),
      [2, 1, 3].map(idOf),
    );
  },

  async "text is always found as it is stored, in every script"(store) {
    const hard = fc.constantFrom(..."İıIiẞßΣςǅKÅȺᲐᎠꭰ𐐀ſ%_!\\' ");
    const unit = fc.oneof(hard, hard, fc.string({ unit: "binary", minLength: 1, maxLength: 1 }));
    const text = fc.string({ unit, minLength: 1, maxLength: 50 })
      .filter((one) => !one.includes("\0") && one.trim() !== "");
    const property = fc.asyncProperty(text, async (text) => {
      await apply(store, [device(1, { name: text, location: text })]);
      const start = [...text.trim()].slice(0, 3).join("");
      for (
        const filter of [selectionOf({ location: text }), { phrases: [searchText(text)] }, {
          phrases: [start],
        }]
      ) {
        assert.equal((await store.find(filter)).length, 1, JSON.stringify(filter));
      }
      assert.equal(await resolveId(store, text, true), idOf(1));
    });
    const alphabets = "АБВГДЕЖЗИКЛМНОПРСТУФХЦЧШЩЭЮЯΑΒΓΔΕΖΗΘ";
    const examples = [["İzmir"], [alphabets], ["AABBCCDDEEFF"], [idOf(7)]];
    await fc.assert(property, { seed: 31, numRuns: 60, examples });
    await apply(store, [device(1, { location: "İzmir" })]);
    assert.equal((await store.find({ location: "İZMIR" })).length, 1);
  },

  async "a name in another case and the start of an id are two devices that fit"(store) {
    const start = idOf(2).slice(0, 2);
    await apply(store, [device(1, { name: start.toUpperCase() }), device(2)]);
    await assert.rejects(resolveId(store, start, true), Ambiguous);
  },

  async "a MAC or an id is found in any form, and a device that was never heard by its MAC"(store) {
    await apply(store, fleet(2));
    await write(store, { devices: rows({ insert: [device(3).device] }) });
    for (const text of ["02-00-00-00-00-02", idOf(2).replaceAll("-", "").toUpperCase()]) {
      assert.deepEqual(
        (await store.find({ phrases: [text] })).map(({ id }) => id),
        [idOf(2)],
        text,
      );
    }
    assert.equal(await resolveId(store, device(3).mac_address), idOf(3));
  },

  async "an exact name wins over one in another case or with spaces around it"(store) {
    await apply(store, ["Pump", "PUMP", " Übergabe "].map((name, i) => device(i + 1, { name })));
    const found = ["PUMP", "übergabe"].map((typed) => resolveId(store, typed, true));
    assert.deepEqual(await Promise.all(found), [idOf(2), idOf(3)]);
  },

  async "components stand in the order of their indices, gaps and all"(store) {
    const sensor = (id, name) => ({ id, name, type: "T", data_type_id: 1 });
    const indexed = [0, 7, 12, 999].map((i) => sensor(componentId(idOf(1), "sensors", i), `${-i}`));
    const named = [2, 10].map((i) => sensor(idOf(50 + i), `Probe ${i}`));
    const shuffled = (list) => list.toReversed();
    await apply(store, [
      { ...device(1), sensors: shuffled(indexed) },
      { ...device(2), sensors: shuffled(named) },
    ]);
    assert.deepEqual([(await view(store, 1)).sensors, (await view(store, 2)).sensors], [
      indexed,
      named,
    ]);
  },

  async "a device is named by id, MAC, exact name or the start of its id, if that is unique"(
    store,
  ) {
    const twin = { name: "Twin" };
    const start = idOf(4).slice(0, 6);
    await apply(store, [device(1, twin), device(2, twin), device(3, { name: start }), device(4)]);
    const find = (typed) => resolveId(store, typed, true);
    for (
      const typed of ["Simulated device 4", "02-00-00-00-00-04", idOf(4).slice(0, 10).toUpperCase()]
    ) {
      assert.equal(await find(typed), idOf(4), typed);
    }
    for (const typed of ["", " ", "-", "Simulated", "Simulated device _"]) {
      assert.equal(await find(typed), undefined, typed);
    }
    assert.equal(await resolveId(store, "Simulated device 4"), undefined);
    for (const [typed, numbers] of [["Twin", [1, 2]], [" twin", [1, 2]], [start, [3, 4]]]) {
      await assert.rejects(
        find(typed),
        (error) =>
          error instanceof Ambiguous && numbers.every((n) => error.message.includes(idOf(n))),
      );
    }
  },
};

export function findingContract(name, fresh) {
  testEach(`${name}, finding`, fresh, CASES);
}
