/** When we give up on a statement, the server must too, or its connections run out. */
import assert from "node:assert/strict";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];
const TABLES = "devices, discovery_devices, discovery_notes, discovery_migrations";
const ON_POSTGRES = {
  holder: postgres,
  lock: `BEGIN; LOCK TABLE ${TABLES}`,
  waiting: "SELECT pid AS id, extract(epoch FROM now() - query_start) AS seconds " +
    "FROM pg_stat_activity WHERE wait_event_type = 'Lock'",
};
const LOCKS = {
  MariaDB: {
    holder: mariadb,
    lock: "FLUSH TABLES WITH READ LOCK",
    waiting: "SELECT id, time AS seconds FROM information_schema.processlist " +
      "WHERE state LIKE 'Waiting for%lock'",
  },
  Postgres: ON_POSTGRES,
  "Postgres behind PgBouncer": { ...ON_POSTGRES, isBounced: true },
};

for (const [name, { holder, lock, waiting, isBounced }] of Object.entries(LOCKS)) {
  Deno.test(`${name}: under a lock on the tables, no statement waits on after our deadline`, async () => {
    const db = await holder.database();
    await using bouncer = isBounced ? await holder.server.bouncer() : undefined;
    await using worker = await Worker.start({
      DATABASE_URL: (bouncer ?? holder.server).url(db.name),
    });
    {
      await using other = await holder.server.connect(db.name);
      await other.query(lock);
      await publish(worker.brokerUrl, [device(1)]);
      worker.get("/devices?location=Barn").catch(() => {});
      const seen = new Set();
      let longest = 0;
      const end = performance.now() + 16_000;
      await worker.until(async () => {
        for (const { id, seconds } of await holder.server.sql(waiting)) {
          seen.add(id);
          longest = Math.max(longest, seconds);
        }
        return performance.now() > end;
      });
      assert.ok(seen.size > 0 && longest < 14, `${seen.size} waited, for up to ${longest} s`);
    }
    await worker.device(idOf(1));
  });
}

Deno.test("MariaDB: a migration waits for a table for longer than any other statement", async () => {
  const db = await mariadb.database();
  await using worker = await Worker.start({ DATABASE_URL: db.url });
  await worker.child.stop();
  await db.sql(`DROP INDEX discovery_history_by_time ON discovery_history;
    DELETE FROM discovery_migrations WHERE version > 4`);
  {
    await using other = await mariadb.server.connect(db.name);
    await other.query("BEGIN; SELECT * FROM discovery_history");
    worker.spawn();
    await worker.until(async () =>
      (await db.sql(LOCKS.MariaDB.waiting)).some(({ seconds }) => seconds > 12)
    );
  }
  await worker.ready();
  assert.deepEqual(worker.lines(/ERROR/), []);
});
