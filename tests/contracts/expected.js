/** Which losses are expected, as any store counts and finds them. */
import assert from "node:assert/strict";
import { editDevice } from "../../src/fleet/admin.ts";
import { census } from "../../src/fleet/census.ts";
import { locationPage } from "../../src/fleet/locations.ts";
import { filterFor, ranked } from "../../src/fleet/selection.ts";
import { viewsOf } from "../../src/fleet/view.ts";
import { addStatus } from "../../src/registry/status.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { apply, device, idOf, range } from "../support/devices.js";
import { testEach } from "../support/stores.js";

const HOUR = 3_600_000;
const NIGHT = Date.UTC(2027, 0, 1, 20);
const off = "18:00-07:00 UTC";

const CASES = {
  async "views, filters and counts agree on what is expected"(store) {
    const at = (now) => ({ store, clock: { wall: () => now }, lostAfter: HOUR / 4 });
    const all = range(6).map((n) =>
      device(n, { name: `D${n}`, location: n < 6 ? "Shop" : "Yard" })
    );
    await apply(store, all, { now: NIGHT - 12 * HOUR });
    const writes = noWrites();
    for (const [n, hours] of [[1, 1], [2, 8], [3, 8], [4, 1]]) {
      addStatus(writes, { id: idOf(n), status_id: 1 }, "silent", NIGHT - hours * HOUR);
    }
    await store.transaction((transaction) => transaction.write(writes));
    const edits = { 1: { off }, 2: { off }, 3: { mute: HOUR }, 5: { off, mute: HOUR } };
    for (const [n, edit] of Object.entries(edits)) await editDevice(at(NIGHT), idOf(+n), edit);

    const found = async (now, status, sort = "name") => {
      const query = await ranked(at(now), { ...await filterFor(at(now), { status }), sort });
      return await Array.fromAsync(viewsOf(at(now), await store.find(query)));
    };
    const names = (views) => views.map(({ name }) => name).join();
    for (
      const [now, wanted] of [[NIGHT, "D1,D3"], [NIGHT + HOUR, "D1"], [NIGHT - 2 * HOUR, "D1"]]
    ) {
      assert.equal(names(await found(now, "expected")), wanted);
      assert.equal(names((await found(now)).filter(({ expected }) => expected)), wanted);
      assert.equal((await census(at(now))).expected, wanted.split(",").length);
    }
    assert.equal(names(await found(NIGHT, 3)), "D1,D2,D3,D4");
    assert.equal(names(await found(NIGHT, "unexpected")), "D2,D4");
    assert.equal(names(await found(NIGHT, "muted")), "D3,D5");
    assert.equal(names(await found(NIGHT, undefined, "status")), "D2,D4,D5,D6,D1,D3");
    const { locations } = await locationPage(at(NIGHT), 5);
    assert.deepEqual(locations.map(({ lost, expected }) => [lost, expected]), [[2, 2], [0, 0]]);

    const due = async (now) =>
      (await store.silent({ ms: 0 }, 1, now)).filter((one) => one.status_id === 3);
    assert.deepEqual(await due(NIGHT + 11 * HOUR - 1), []);
    assert.deepEqual((await due(NIGHT + 11 * HOUR)).map(({ id }) => id), [idOf(1)]);
    await apply(store, [all[0]], { now: NIGHT });
    assert.deepEqual((await store.summaries([idOf(1)])).get(idOf(1)).notes, { off });
  },
};

export function expectedContract(name, fresh) {
  testEach(`${name}, expected losses`, fresh, CASES);
}
