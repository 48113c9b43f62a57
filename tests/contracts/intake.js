/** Storing announcements, on any store. `fresh` gives an empty, prepared store that is async-disposable. */
import assert from "node:assert/strict";
import { forgetOne } from "../../src/fleet/forget.ts";
import { countByStatus } from "../../src/fleet/census.ts";
import { findHistory } from "../../src/fleet/view.ts";
import { Refusal } from "../../src/registry/errors.ts";
import { HISTORY_LENGTH, isOfStatus } from "../../src/registry/records.ts";
import { noWrites } from "../../src/registry/writes.ts";
import {
  apply,
  contents,
  device,
  editOne,
  fleet,
  idOf,
  namesIn,
  outcomes,
  range,
  setStatus,
  sorted,
} from "../support/devices.js";
import { testEach } from "../support/stores.js";
import { checkAgainstModel } from "./model.js";
import { checkOutsideEdits } from "./outside_edits.js";

const one = async (store, number) => (await store.devices({ ids: [idOf(number)], limit: 1 }))[0];
const historyOf = async (store, number) => (await store.history([idOf(number)])).get(idOf(number));

const CASES = {
  async "creates a device as ok, whichever status it sent"(store) {
    assert.deepEqual(outcomes(await apply(store, [device(1, { status_id: 3 })])), ["created"]);
    assert.deepEqual(await contents(store), sorted([device(1)]));
  },

  async "a heartbeat moves last-seen and nothing else"(store) {
    await apply(store, [device(1)], { now: 1_800_000_000_123 });
    const results = await apply(store, [device(1)], { now: 1_800_000_005_456 });
    assert.deepEqual(outcomes(results), ["unchanged"]);
    const { first_seen, last_seen } = (await one(store, 1)).presence;
    assert.deepEqual([first_seen, last_seen], [1_800_000_000_123, 1_800_000_005_456]);
    assert.equal((await historyOf(store, 1)).length, 1);
  },

  async "matches components by id, and records old and new values"(store) {
    await apply(store, [device(1), device(2)]);
    const next = device(1, { location: "Roof" });
    next.mac_address = "02:00:00:00:aa:bb";
    const [removed] = next.sensors.splice(1, 1);
    next.actors.reverse()[0].type = "Servo";
    await apply(store, [next], { now: 2000 });
    assert.deepEqual(await contents(store), sorted([next, device(2)]));
    const fan = { name: "Fan", data_type_id: 2 };
    assert.deepEqual((await historyOf(store, 1))[0], {
      device_id: idOf(1),
      time: 2000,
      type: "updated",
      changes: [
        {
          kind: "device",
          id: idOf(1),
          old: { mac_address: "02:00:00:00:00:01", location: "Cellar" },
          new: { mac_address: "02:00:00:00:aa:bb", location: "Roof" },
        },
        {
          kind: "sensor",
          id: removed.id,
          old: { name: "Humidity", type: "BME280", data_type_id: 2 },
          new: null,
        },
        {
          kind: "actor",
          id: next.actors[0].id,
          old: { ...fan, type: "PWM" },
          new: { ...fan, type: "Servo" },
        },
      ],
    });
  },

  async "stores text as sent; case, accents and a trailing space are changes"(store) {
    const texts = [
      "pump",
      "Pump",
      "Pump ",
      "Pümp ",
      "'; DROP TABLE devices; --",
      "a\\'b\\",
      "? $1 $&",
    ];
    texts.push('{"a",NULL}', "NULL", "007", "1e3", "a\r\n\t\x1a\x1b", "\ufeffx", "😀".repeat(255));
    for (const text of texts) {
      const next = device(1, { name: text, description: text, location: text });
      Object.assign(next.sensors[0], { name: text, type: text });
      const [first, again] = [...await apply(store, [next]), ...await apply(store, [next])];
      assert.ok(!(first.outcome === "unchanged"), text);
      assert.equal(again.outcome, "unchanged", text);
      assert.deepEqual(await contents(store), sorted([next]));
    }
  },

  async "takes an announcement at every limit, and changes all of it"(store) {
    const large = (name) => {
      const parts = range(1000).map((n) => ({ id: idOf(n), name, type: name, data_type_id: 1 }));
      return { ...device(1, { description: "😀".repeat(4096) }), sensors: parts, actors: parts };
    };
    for (const next of [large("a"), large("b".repeat(40)), device(1)]) {
      await apply(store, [next]);
      assert.deepEqual(await contents(store), sorted([next]));
    }
  },

  async "revives pending, lost and disabled devices unless told to keep them disabled"(store) {
    await apply(store, fleet(4));
    for (const [n, status] of [[1, 2], [2, 3], [3, 4], [4, 4]]) await setStatus(store, n, status);
    const results = await apply(store, fleet(3));
    assert.deepEqual(results.map(({ entry }) => entry.type), ["updated", "recovered", "updated"]);
    await apply(store, [device(4, { name: "New" })], { keepDisabled: true });
    const expected = [...fleet(3), device(4, { name: "New", status_id: 4 })];
    assert.deepEqual(await contents(store), sorted(expected));
    assert.deepEqual(await countByStatus(store), new Map([[1, 3], [4, 1]]));
  },

  async "a retained replay registers an unknown device and leaves a known one alone"(store) {
    await apply(store, [device(1)]);
    const replay = [device(1, { name: "Stale" }), device(2)];
    const results = await apply(store, replay, { retained: true, now: 2000 });
    assert.deepEqual(outcomes(results), ["ignored", "created"]);
    assert.deepEqual(await contents(store), sorted(fleet(2)));
    assert.equal((await one(store, 1)).presence.last_seen, 1000);
  },

  async "rejects another device's component, naming that device"(store) {
    await apply(store, [device(1)]);
    const thief = device(2);
    thief.actors[1].id = device(1).actors[0].id;
    const [result] = await apply(store, [thief, device(3)]);
    assert.match(result.reasons[0], new RegExp(`^actors\\[1\\]\\.id: .*device ${idOf(1)};`));
    assert.deepEqual(await contents(store), sorted([device(1), device(3)]));
  },

  async "a device whose announcement is refused is heard all the same, and recovers"(store) {
    await apply(store, fleet(2));
    await setStatus(store, 2, 3);
    const thief = { ...device(2, { name: "New" }), actors: device(1).actors };
    const results = await apply(store, [thief, thief], { now: 2000 });
    assert.deepEqual(outcomes(results), ["rejected", "rejected"]);
    assert.deepEqual(await contents(store), sorted(fleet(2)));
    assert.equal((await one(store, 2)).presence.last_seen, 2000);
    assert.deepEqual((await historyOf(store, 2)).map(({ type }) => type), ["recovered", "created"]);
  },

  async "redelivered announcements add no history, unless they were not stored"(store) {
    const run = ["a", "b", "c", "d"].map((name) => device(1, { name }));
    await apply(store, run.slice(0, 3));
    const results = await apply(store, run, { redelivered: true });
    assert.deepEqual(outcomes(results), ["unchanged", "unchanged", "unchanged", "updated"]);
    assert.deepEqual(namesIn(await historyOf(store, 1)), ["a", "b", "c", "d"]);
  },

  async "keeps only the newest history of each device"(store) {
    const names = range(HISTORY_LENGTH + 7).map(String);
    await apply(store, [device(2), ...names.map((name) => device(1, { name }))]);
    assert.deepEqual(namesIn(await historyOf(store, 1)), names.slice(7));
    assert.equal((await historyOf(store, 2)).length, 1);
  },

  async "changes of status and other entries do not push each other out"(store) {
    await apply(store, [device(1, { name: 'says "status":' })]);
    for (const n of range(HISTORY_LENGTH + 3)) {
      await editOne(store, idOf(1), { disabled: n % 2 === 1 });
    }
    assert.equal((await historyOf(store, 1)).at(-1).type, "created");
    const names = range(HISTORY_LENGTH + 2).map((n) => `"status":${n}`);
    await apply(store, names.map((name) => device(1, { name })), { keepDisabled: true });
    const history = await historyOf(store, 1);
    assert.deepEqual([history.filter(isOfStatus).length, history.length], [50, 100]);
    assert.deepEqual((await store.history([idOf(1)], "of status")).get(idOf(1)), history.slice(50));
    assert.equal((await findHistory(store, idOf(1))).history.length, 50);
  },

  async "a failed transaction leaves nothing, and a taken key is a refusal"(store) {
    await apply(store, [device(1)]);
    const writes = noWrites();
    writes.devices.insert.push(device(2).device);
    writes.sensors.insert.push({ ...device(1).sensors[0], device_id: idOf(2) });
    await assert.rejects(store.transaction((tx) => tx.write(writes)), Refusal);
    writes.sensors.insert = [];
    const abandon = (tx) => tx.write(writes).then(() => Promise.reject(new Error("abandoned")));
    await assert.rejects(store.transaction(abandon), /abandoned/);
    await apply(store, [device(3)]);
    assert.deepEqual(await contents(store), sorted([device(1), device(3)]));
  },

  async "takes over the rows left when another program deleted only the device"(store) {
    await apply(store, [device(1)]);
    const writes = noWrites();
    writes.devices.delete.push(idOf(1));
    await store.transaction((tx) => tx.write(writes));
    const next = { ...device(1), actors: [] };
    assert.deepEqual(outcomes(await apply(store, [next])), ["created"]);
    assert.deepEqual(await contents(store), sorted([next]));
  },

  async "disables, enables and forgets"(store) {
    await apply(store, fleet(2));
    assert.equal(await editOne(store, idOf(1), { disabled: true }), true);
    assert.equal(await editOne(store, idOf(1), { disabled: true }), false);
    assert.equal((await one(store, 1)).details.status_id, 4);
    assert.equal(await editOne(store, idOf(1), { disabled: false }), true);
    assert.deepEqual(await contents(store), sorted(fleet(2)));
    assert.deepEqual([await forgetOne(store, idOf(1)), await forgetOne(store, idOf(1))], [
      true,
      false,
    ]);
    assert.deepEqual(await contents(store), sorted([device(2)]));
    assert.equal(await historyOf(store, 1), undefined);
  },

  "any announcements, in any batches, end as they would one by one": checkAgainstModel,
  "a heartbeat puts right whatever another program has changed": checkOutsideEdits,
};

export function intakeContract(name, fresh) {
  testEach(`${name}, intake`, fresh, CASES);
}
