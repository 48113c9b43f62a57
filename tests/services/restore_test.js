/** Putting a backup back into a database server. */
import assert from "node:assert/strict";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { apply, device, everything, fleet, idOf } from "../support/devices.js";
import { tempDir } from "../support/process.js";
import { held, storeAt } from "../support/stores.js";
import { cli } from "../support/worker.js";

for (const { name, database } of [shared(MariaDB), shared(Postgres)]) {
  Deno.test(`${name}: restore puts devices back, and leaves those that only the server has`, async () => {
    using dir = tempDir();
    const [db, empty, file] = [await database(), await database(), `${dir.path}/backup.db`];
    const run = async ({ url }, ...args) =>
      JSON.parse((await cli([...args, "--json"], { DATABASE_URL: url })).stdout);
    await using store = await storeAt(db.url);
    await apply(store, fleet(250));
    await run(db, "backup", file);
    const saved = await everything(store);

    // The last device by id takes the first one's sensors, and is restored in a later transaction.
    const [first, last] = [saved[0], saved.at(-1)].map(({ presence }) =>
      parseInt(presence.mac_address.slice(-2), 16)
    );
    await run(db, "forget", idOf(first));
    await apply(store, [{ ...device(last), sensors: device(first).sensors }, device(251)]);
    const before = await everything(store);
    const counts = { added: 1, overwritten: 1, identical: 248, kept: 1, components_deleted: 3 };
    assert.partialDeepStrictEqual(await run(db, "restore", file), { ...counts, restored: false });
    assert.deepEqual(await everything(store), before);
    assert.partialDeepStrictEqual(await run(db, "restore", file, "--yes"), {
      ...counts,
      restored: true,
    });
    assert.deepEqual(
      (await everything(store)).filter(({ details }) => details.id !== idOf(251)),
      saved,
    );

    await apply(store, [device(1)], { now: 5000 });
    await run(db, "restore", file, "--yes");
    assert.equal((await store.devices({ ids: [idOf(1)] }))[0].presence.last_seen, 5000);
    assert.equal((await run(empty, "restore", file)).added, 250);
    await assert.rejects(empty.sql("SELECT * FROM devices"));
    await run(empty, "restore", file, "--yes");
    assert.deepEqual(await held(empty.url), saved);
  });
}
