import assert from "node:assert/strict";
import { carryOver } from "../../src/fleet/carry_over.ts";
import { CopyConflict, copyRegistry } from "../../src/fleet/copy.ts";
import { restoreDevices } from "../../src/fleet/restore.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { noWrites } from "../../src/registry/writes.ts";
import {
  apply,
  contents,
  device,
  everything,
  fleet,
  idOf,
  range,
  sorted,
  version,
} from "../support/devices.js";
import { storeAt } from "../support/stores.js";

async function filled(...batches) {
  const store = await storeAt("memory:");
  for (const batch of batches) await apply(store, batch);
  return store;
}

Deno.test("a conflict anywhere stops the copy before it writes; --overwrite resolves it", async () => {
  const source = await filled(fleet(500));
  const last = range(500).sort((a, b) => idOf(a) < idOf(b) ? -1 : 1).at(-1);
  const target = await filled([version(last, 3), device(501)]);
  const before = await everything(target);
  await assert.rejects(
    copyRegistry(source, target, { overwrite: false, clock: systemClock }),
    CopyConflict,
  );
  assert.deepEqual(await everything(target), before);

  const report = await copyRegistry(source, target, { overwrite: true, clock: systemClock });
  assert.deepEqual(report, { added: 499, overwritten: 1, identical: 0 });
  assert.deepEqual(await everything(target), await everything(await filled(fleet(501))));
});

Deno.test("a component that another device owns in the target is never taken", async () => {
  const target = await filled([{ ...device(2), sensors: device(1).sensors }]);
  const before = await everything(target);
  await assert.rejects(
    copyRegistry(await filled([device(1)]), target, { overwrite: true, clock: systemClock }),
    new RegExp(`refused device ${idOf(1)}`),
  );
  assert.deepEqual(await everything(target), before);
});

const options = { overwrite: false, clock: systemClock };

Deno.test("a copy drops NULs and says so, and fails if a device does not read back", async () => {
  const [source, target, dropped] = [await filled(fleet(2)), await filled(), []];
  const exports = source.exports.bind(source);
  source.exports = async (query) =>
    (await exports(query)).map((one) =>
      one.details.id === idOf(1) ? { ...one, details: { ...one.details, name: "a\0b" } } : one
    );
  await copyRegistry(source, target, { ...options, droppedNuls: (id) => dropped.push(id) });
  assert.deepEqual(dropped, [idOf(1)]);
  assert.equal((await target.summaries([idOf(1)])).get(idOf(1)).name, "ab");
  assert.deepEqual(await copyRegistry(source, target, options), {
    added: 0,
    overwritten: 0,
    identical: 2,
  });

  const altering = await filled();
  altering.watchWrites(({ devices }) =>
    devices.insert = devices.insert.map((row) => ({ ...row, name: "x" }))
  );
  await assert.rejects(
    copyRegistry(source, altering, options),
    /did not read back.*details differ/,
  );
});

Deno.test("a restore counts before it writes, tries a device again, and names one that is refused", async () => {
  const backup = await filled(fleet(4));
  const takes = (n, from) => ({ ...device(n), sensors: device(from).sensors });
  const server = await filled([takes(2, 1), device(3), takes(5, 4)]);
  const before = await everything(server);
  const counts = { added: 2, overwritten: 1, identical: 1, kept: 1, componentsDeleted: 3 };
  assert.deepEqual(await restoreDevices(backup, server, { write: false, clock: systemClock }), {
    ...counts,
    errors: [],
  });
  assert.deepEqual(await everything(server), before);
  const { errors, ...done } = await restoreDevices(backup, server, {
    write: true,
    clock: systemClock,
  });
  assert.deepEqual(done, counts);
  assert.equal(errors.length, 1, `${errors}`);
  assert.match(errors[0], new RegExp(`refused device ${idOf(4)}`));
  assert.deepEqual(await contents(server), sorted([...fleet(3), takes(5, 4)]));
});

/** Has told `receiver` that these devices are lost, whether or not it has them. */
async function telling(store, receiver, numbers) {
  const told = new Map(numbers.map((n) => [idOf(n), { device: { id: idOf(n) }, certain: true }]));
  await store.transaction(async (tx) => {
    await tx.notifierState();
    await tx.write({ ...noWrites(), told, notifier: { receiver, writtenAt: 1 } });
  });
  return store;
}
const toldIn = async (store) => (await store.told("all")).map(({ device }) => device.id).sort();

Deno.test("what was told goes with a copy, also of forgotten devices, but not to another receiver", async () => {
  const source = await telling(await filled(fleet(2)), "a", [1, 9]);
  for (
    const [target, numbers, receiver] of [[await filled(), [1, 9], "a"], [
      await telling(await filled(), "b", []),
      [],
      "b",
    ]]
  ) {
    await copyRegistry(source, target, options);
    assert.deepEqual(await toldIn(target), numbers.map(idOf).sort());
    assert.equal((await target.notifierState()).receiver, receiver);
  }
});

Deno.test("a backup that replaces a registry takes over its receiver, what that was told, and its leases", async () => {
  for (const receiver of ["a", "b"]) {
    const restored = await telling(await filled(fleet(3)), "a", [1, 3]);
    const present = await telling(await filled(fleet(2)), receiver, [2, 9]);
    for (const [n, store] of [restored, present].entries()) {
      const lease = {
        id: idOf(n),
        listened: n,
        until: n,
        defersMs: 0,
        defersBelowMs: 0,
        writtenAt: 0,
      };
      await store.transaction((tx) =>
        tx.write({ ...noWrites(), leases: { insert: [lease], delete: [] } })
      );
    }
    assert.equal(await carryOver(present, restored, Date.now()), undefined);
    assert.deepEqual(await toldIn(restored), [2, 9].map(idOf).sort());
    assert.equal((await restored.notifierState()).receiver, receiver);
    assert.deepEqual(await restored.leases(), await present.leases());
  }
});
