import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { census } from "../../src/fleet/census.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { apply, device, range, sourceOf } from "../support/devices.js";
import { storeAt, watchedIn } from "../support/stores.js";

Deno.test("a fleet that SQLite reads in slices is sorted, paged and counted as one", async () => {
  await using store = await storeAt("memory:");
  // JavaScript and SQLite disagree on the order of the last two.
  const nameOf = (n) => `${["a", "é", "\uff41", "😀"][n % 4]}${n % 97}`;
  const all = range(5200).map((n) => ({ ...device(n, { name: nameOf(n) }), actors: [] }));
  await apply(store, all);
  const notes = new Map(
    all.slice(0, 700).map((
      { device },
    ) => [device.id, { lostAfter: -1, problems: { payload: "x" } }]),
  );
  await store.transaction((tx) => tx.write({ ...noWrites(), notes }));

  const inOrder = (key) =>
    all.map(({ device }) => [Buffer.from(key(device)), device.id]).sort(([a], [b]) =>
      Buffer.compare(a, b)
    ).map(([, id]) => id);
  const byName = inOrder(({ name, id }) => `${name} ${id}`);
  const orders = [[{}, inOrder(({ id }) => id)], [{ sort: "name" }, byName], [{
    sort: "name",
    descending: true,
  }, byName.toReversed()]];
  for (const [order, expected] of orders) {
    const first = await store.find({ ...order, limit: 3000 });
    const rest = await store.find({ ...order, after: first.at(-1) });
    assert.deepEqual([first.length, [...first, ...rest].map(({ id }) => id)], [3000, expected]);
  }
  const expected = {
    counts: new Map([[1, 5200]]),
    expected: 0,
    withProblems: new Map([[1, 700]]),
    overdue: 4500,
    unwatched: 700,
  };
  assert.deepEqual(await census(sourceOf(store, 1000), { phrases: ["bme"] }), expected);
  assert.equal(
    (await watchedIn(store, {
      overdue: { usual: { ms: 1000 }, at: { wall: 5000, listened: 1, unbrokenFrom: 1 } },
    })).length,
    4500,
  );
});
