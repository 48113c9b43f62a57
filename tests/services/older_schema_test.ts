/** Schema 6 kept mutes and the kinds of events only inside JSON. */
import assert from "node:assert/strict";
import { database } from "../../src/config/database_url.ts";
import { addStatus } from "../../src/registry/status.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { openStore } from "../../src/stores/open.ts";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { device, editOne, idOf } from "../support/devices.js";
import { filled } from "../support/stores.js";

for (const holder of [shared(MariaDB), shared(Postgres), shared(SQLite)]) {
  Deno.test(`${holder.name}: they are found before the migration, and after it`, async () => {
    const db = await filled(holder, 2);
    const ask = async (isReadAsItIs: boolean) => {
      const store = await openStore(database(db.url), isReadAsItIs);
      await store.prepare();
      const found = [
        await store.find({ mutedAt: Date.now() }),
        await store.find({ unsteady: { losses: 1, from: 0, to: 9000 } }),
      ].map((devices) => devices.map(({ id }) => id));
      const events = (await store.history([idOf(1)], "of status")).get(idOf(1));
      await store.close();
      return [...found, events?.map(({ type }) => type)];
    };
    const store = await openStore(database(db.url));
    await editOne(store, idOf(1), { mute: 60_000 });
    await editOne(store, idOf(2), { name: '"mute": "together": "status":' });
    const writes = noWrites();
    addStatus(writes, device(1).device, "silent", 5000).changes[0].together = true;
    addStatus(writes, device(2).device, "silent", 5000);
    await store.transaction((transaction) => transaction.write(writes));
    await store.close();
    const expected = [[idOf(1)], [idOf(2)], ["lost"]];
    assert.deepEqual(await ask(false), expected, "as written today");

    await db.sql(`ALTER TABLE discovery_notes DROP COLUMN muted_from;
      ALTER TABLE discovery_notes DROP COLUMN muted_until;
      ALTER TABLE discovery_history DROP COLUMN is_of_status;
      ALTER TABLE discovery_history DROP COLUMN is_own_loss;
      DELETE FROM discovery_migrations WHERE version > 6`);
    assert.deepEqual(await ask(true), expected, "before");
    assert.deepEqual(await ask(false), expected, "after");
  });
}
