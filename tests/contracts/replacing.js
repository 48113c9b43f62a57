/** Both ways of replacing a board, on any store. */
import assert from "node:assert/strict";
import { resolveId } from "../../src/fleet/find.ts";
import { forgetOne } from "../../src/fleet/forget.ts";
import { replaceBoard } from "../../src/fleet/replace.ts";
import {
  apply,
  device,
  editOne,
  fleet,
  idOf,
  setStatus,
  sourceOf,
  views,
} from "../support/devices.js";
import { testEach } from "../support/stores.js";
import { watcher } from "../support/watcher.js";

const view = async (store, n) => (await views(store, { ids: [idOf(n)] }, "unset"))[0];
const replace = (store, old, spare) =>
  replaceBoard(sourceOf(store, "unset"), idOf(old), idOf(spare));

const CASES = {
  async "a chain of three boards hands on all that was set, and the watch"(store) {
    const pen = device(1, { name: "Pen 7", location: "Barn", description: "By the door" });
    for (const now of [1000, 70_000, 140_000]) await apply(store, [pen], { now });
    await editOne(store, idOf(1), { off: "Sat UTC" });
    await setStatus(store, 1, 3);
    await apply(store, fleet(2, 2));
    await editOne(store, idOf(2), { disabled: true, lost_after: 5000 });
    const inherited = {
      name: "Pen 7",
      location: "Barn",
      description: "By the door",
      off: "Sat UTC",
      status: "ok",
    };
    for (const n of [2, 3]) {
      await replace(store, n - 1, n);
      assert.partialDeepStrictEqual(await view(store, n - 1), {
        name: "Pen 7 (replaced)",
        status: "disabled",
      });
      await apply(store, [pen, ...fleet(2, 2)]);
      assert.partialDeepStrictEqual(await view(store, n), {
        ...inherited,
        lost_after_seconds: 900,
      });
      assert.partialDeepStrictEqual(await view(store, n - 1), {
        name: "Pen 7 (replaced)",
        unwatched: true,
      });
      assert.equal(await resolveId(store, "pen 7", true), idOf(n));
    }
  },

  async "a replacement that makes no sense changes nothing"(store) {
    await apply(store, [device(1, { name: "😀".repeat(255) }), device(2), device(3)]);
    await assert.rejects(replace(store, 1, 1), /the same device/);
    await assert.rejects(replace(store, 1, 9), /has not announced itself yet. Power it up/);
    assert.deepEqual((await view(store, 1)).pinned, []);
    await replace(store, 1, 2);
    await assert.rejects(replace(store, 1, 3), /has been replaced already/);
    assert.deepEqual((await view(store, 3)).pinned, []);
  },

  async "a spare that gets the old ids after its own leaves a device that is pointed out, and disabled"(
    store,
  ) {
    await apply(store, fleet(3));
    await apply(store, [{ ...device(1), mac_address: device(2).mac_address }], { now: 2000 });
    const world = {
      monotonic: 0,
      listeningSince: 0,
      wall: () => 2000 + world.monotonic,
      onLost() {},
    };
    const worker = watcher(store, world, 10_000);
    for (; world.monotonic < 15_000; world.monotonic += 1000) await worker.tick();
    assert.equal((await view(store, 3)).status, "lost");
    const [old, left] = [await view(store, 1), await view(store, 2)];
    assert.deepEqual([old.status, left.status], ["lost", "disabled"]);
    for (const { problems } of [old, left]) {
      assert.deepEqual(problems.map(({ kind }) => kind), ["duplicate_mac"]);
      assert.match(problems[0].message, new RegExp(`if they are one board, forget ${idOf(2)},`));
    }
    const troubled = async () => (await store.find({ problems: true })).map(({ id }) => id);
    assert.deepEqual(await troubled(), [1, 2].map(idOf).sort());
    await forgetOne(store, idOf(2));
    assert.deepEqual([await troubled(), (await view(store, 1)).problems], [[], []]);
  },
};

export function replacingContract(name, fresh) {
  testEach(`${name}, replacing a board`, fresh, CASES);
}
