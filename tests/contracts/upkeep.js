/** Opening, checking and closing, on any store. */
import assert from "node:assert/strict";
import { apply, everything, fleet } from "../support/devices.js";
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
