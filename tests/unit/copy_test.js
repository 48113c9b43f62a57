import assert from "node:assert/strict";
import { CopyConflict, copyRegistry } from "../../src/fleet/copy.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { apply, device, everything, fleet, idOf, range, version } from "../support/devices.js";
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
