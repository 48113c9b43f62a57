/** Opening, checking and closing, on any store. */
import assert from "node:assert/strict";
import { addListening } from "../../src/fleet/handover.ts";
import { Locked } from "../../src/registry/errors.ts";
import { joinSpans } from "../../src/registry/spans.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { apply, device, everything, fleet, idOf } from "../support/devices.js";
import { testEach } from "../support/stores.js";

const CASES = {
  async "preparing and examining a registry that is in use changes nothing"(store) {
    await apply(store, fleet(2));
    const before = await everything(store);
    assert.deepEqual(await store.prepare(), []);
    assert.deepEqual(await store.examine(), []);
    await store.verify("full");
    assert.deepEqual(await everything(store), before);
  },

  async "a store has an identity, which does not change"(store) {
    const identity = await store.identity();
    await apply(store, fleet(1));
    assert.match(identity, /\d/);
    assert.equal(await store.identity(), identity);
  },

  async "a device's entries of one time can be given another"(store) {
    await apply(store, fleet(2), { now: 1000 });
    await apply(store, [device(1, { name: "b" })], { now: 2000 });
    const redated = [{ device_id: idOf(1), from: 1000, to: 1500 }];
    await store.transaction((tx) => tx.write({ ...noWrites(), redated }));
    const history = await store.history([idOf(1), idOf(2)]);
    const times = [1, 2].map((n) => history.get(idOf(n)).map(({ time }) => time));
    assert.deepEqual(times, [[2000, 1500], [1000]]);
  },

  async "details that have changed since they were loaded are not overwritten"(store) {
    await apply(store, fleet(1));
    const overwriting = store.transaction(async (tx) => {
      const { details } = (await tx.load([idOf(1)])).get(idOf(1));
      // As if the row had been otherwise then, which is what another program's edit comes to.
      details.name = "as it was";
      await tx.write({ ...noWrites(), statuses: [{ id: idOf(1), status_id: 3 }] });
    });
    await assert.rejects(overwriting, Locked);
  },

  async "the times of listening are joined as they are added"(store) {
    await addListening(store, [{ from: 1, to: 5 }, { from: 8, to: 9 }]);
    await addListening(store, [{ from: 4, to: 6 }]);
    assert.deepEqual(joinSpans(await store.spans(), -Infinity).map(({ from, to }) => [from, to]), [[
      1,
      6,
    ], [8, 9]]);
  },

  async "a ping gives the time, until the store is closed"(store) {
    const before = Date.now();
    const time = await store.ping();
    assert.ok(time >= before - 1 && time <= Date.now() + 1, `${time} against ${before}`);
    await store.close();
    await assert.rejects(store.ping(), /closed/);
  },
};

export function upkeepContract(name, fresh) {
  testEach(`${name}, upkeep`, fresh, CASES);
}
