/** Nothing is deleted on grounds that are stale, or that rest on a clock alone. */
import assert from "node:assert/strict";
import { noWrites } from "../../src/registry/writes.ts";
import { apply, fleet, idOf } from "../support/devices.js";
import { tempDir } from "../support/process.js";
import { storeAt } from "../support/stores.js";
import { cli } from "../support/worker.js";

const [HOUR, DAY] = [3_600_000, 86_400_000];

Deno.test("a worker whose clock is a day behind keeps the devices that it hears", async () => {
  using dir = tempDir();
  const DATABASE_URL = `sqlite:${dir.path}/a.db`;
  await using store = await storeAt(DATABASE_URL);
  const [now, listened] = [Date.now() - DAY, 3 * HOUR];
  await apply(store, fleet(1), { now: now - 2 * HOUR, listened: listened - 2 * HOUR });
  await apply(store, fleet(2, 2), { now, listened });
  const lease = {
    id: idOf(9),
    listened,
    until: listened + HOUR,
    defersMs: 0,
    defersBelowMs: 0,
    writtenAt: now,
  };
  await store.transaction((tx) =>
    tx.write({ ...noWrites(), leases: { insert: [lease], delete: [] } })
  );
  for (
    const filter of ["devices --unseen-for 1h", "forget --unseen-for 1h", "forget --status overdue"]
  ) {
    const { stdout, stderr } = await cli(filter.split(" "), { DATABASE_URL, LOST_AFTER: "15m" });
    assert.deepEqual(stdout.match(/Simulated device \d/g), ["Simulated device 1"], filter);
    assert.match(stderr, /note: 2 more device\(s\) look that silent/);
  }
});
