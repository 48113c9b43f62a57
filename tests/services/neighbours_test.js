/** Other programs' locks, triggers and keys: one device's trouble stays that device's. */
import assert from "node:assert/strict";
import { countByStatus } from "../../src/fleet/census.ts";
import { Locked } from "../../src/registry/errors.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { idLiteral, MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { apply, device, fleet, idOf, namesIn, version } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { storeAt } from "../support/stores.js";
import { failingTrigger } from "../support/triggers.js";
import { Worker } from "../support/worker.js";

const servers = [shared(MariaDB), shared(Postgres)];

/** A worker on Mosquitto, five known devices, and a table of readings that refers to them. */
function test(holder, title, env, run) {
  Deno.test(`${holder.name}: ${title}`, async () => {
    const db = await holder.database();
    await using broker = await Mosquitto.start();
    await using worker = await Worker.start({ MQTT_URL: broker.url, DATABASE_URL: db.url });
    const send = (messages) => publish(broker.url, messages);
    await send(fleet(5));
    await worker.counted("created", 5);
    const key = { MariaDB: "BINARY(16)", Postgres: "uuid", SQLite: "TEXT" }[holder.name];
    await db.sql(`CREATE TABLE readings (device_id ${key}, sensor_id ${key},
      FOREIGN KEY (device_id) REFERENCES devices (id), FOREIGN KEY (sensor_id) REFERENCES sensors (id))`);
    const restart = async () => {
      await worker.child.stop();
      Object.assign(worker.env, env);
      await worker.spawn().ready();
    };
    const history = async (n) => (await worker.get(`/devices/${idOf(n)}/history`)).json.history;
    const id = (uuid) => idLiteral(holder, uuid);
    await run({
      db,
      worker,
      send,
      restart,
      history,
      id,
      rival: () => holder.server.connect(db.name),
    });
    assert.deepEqual(worker.lines(/is down/), []);
  });
}

const SOON_LOST = { LOST_AFTER: "1s" };

for (const holder of servers) {
  test(
    holder,
    "a heartbeat passes any lock on its rows",
    {},
    async ({ worker, send, rival, id }) => {
      await using other = await rival();
      await other.query(`BEGIN; INSERT INTO readings (device_id) VALUES (${id(idOf(1))});
      UPDATE devices SET name = 'x' WHERE id = ${id(idOf(2))}`);
      await send(fleet(6));
      await worker.counted("created", 6);
      assert.deepEqual([
        await worker.count("unchanged"),
        await worker.metric("lambdaiot_retries_total"),
      ], [5, 0]);
    },
  );

  for (
    const [what, lock] of Object.entries({
      device: "UPDATE devices SET location = 'x' WHERE id = ONE",
      sensors: "UPDATE sensors SET name = 'x' WHERE device_id = ONE",
      "own row of ours": "UPDATE discovery_devices SET last_seen = 0 WHERE id = ONE",
    })
  ) {
    test(
      holder,
      `with its ${what} locked, a device waits in order, also through kill -9`,
      {},
      async (it) => {
        const { worker, send, history } = it;
        await using other = await it.rival();
        // InnoDB would otherwise lock the gaps beside the rows too, where new devices go.
        if (holder.name === "MariaDB") {
          await other.query("SET TRANSACTION ISOLATION LEVEL READ COMMITTED");
        }
        await other.query(`BEGIN; ${lock.replace("ONE", it.id(idOf(1)))}`);
        await send([version(1, 1), version(2, 1), ...fleet(50, 10), version(1, 2), version(2, 2)]);
        await worker.counted("updated", 2);
        await worker.logged(new RegExp(`${idOf(1)}.* waits .*another program holds a lock`));
        assert.equal((await worker.get("/readyz")).status, 200);
        await worker.child.stop("SIGKILL");
        await send([version(1, 3), device(6)]);
        await worker.spawn().device(idOf(6));
        await other.query("ROLLBACK");
        await worker.counted("updated", 3);
        assert.deepEqual(namesIn(await history(1)).slice(1), ["v1", "v2", "v3"]);
        assert.deepEqual(namesIn(await history(2)).slice(1), ["v1", "v2"]);
      },
    );
  }

  test(holder, "the lost sweep steps around a locked row", SOON_LOST, async (it) => {
    const { worker, send } = it;
    await using other = await it.rival();
    await other.query(`BEGIN; UPDATE devices SET location = 'x' WHERE id = ${it.id(idOf(3))}`);
    await it.restart();
    for (const n of [1, 2, 4, 5]) await worker.device(idOf(n), "lost");
    await worker.logged(new RegExp(`cannot mark ${idOf(3)} lost.*lock`));
    await send([device(6)]);
    await worker.device(idOf(6));
    await other.query("COMMIT");
    await worker.device(idOf(3), "lost");
  });

  test(
    holder,
    "a trigger that refuses status 3 for one device spares the others",
    SOON_LOST,
    async (it) => {
      const condition = `NEW.status_id = 3 AND NEW.id = ${it.id(idOf(3))}`;
      await it.db.sql(failingTrigger(holder, "UPDATE", condition, "never lost")[0]);
      await it.restart();
      for (const n of [1, 2, 4, 5]) await it.worker.device(idOf(n), "lost");
      await it.worker.logged(new RegExp(`cannot mark ${idOf(3)} lost.*never lost`));
    },
  );

  test(
    holder,
    "a trigger that fails one device with any code costs only that message",
    {},
    async (it) => {
      const { worker, send } = it;
      await it.db.sql(failingTrigger(holder, "INSERT", "NEW.name = 'Bad'", "not this one")[0]);
      await send([device(6, { name: "Bad" })]);
      await worker.logged(/rejected .*00:06: the database refused it: .*not this one/);
      await send([...fleet(20, 10), device(7, { name: "Bad" }), device(7), ...fleet(20, 30)]);
      await worker.counted("created", 46);
      assert.equal(await worker.count("rejected"), 2);
      assert.equal((await it.db.sql("SELECT 1 FROM devices")).length, 46, "no rehearsal stays");
      assert.equal((await it.db.sql("SELECT 1 FROM discovery_devices")).length, 46);
    },
  );

  test(holder, "a device is heard even if a trigger will not let it recover", {}, async (it) => {
    await it.db.sql("UPDATE devices SET status_id = 3");
    await it.db.sql(failingTrigger(holder, "UPDATE", "OLD.status_id = 3", "stays lost")[0]);
    const before = await it.worker.device(idOf(1));
    await it.send([device(1)]);
    await it.worker.logged(/rejected .*stays lost/);
    assert.ok((await it.worker.device(idOf(1), "lost")).last_seen > before.last_seen);
  });

  Deno.test(`${holder.name}: another program's edit between our read and our write is not overwritten`, async () => {
    const db = await holder.database();
    await using store = await storeAt(db.url);
    await apply(store, [device(1)]);
    const markLost = async (tx) => {
      await tx.load([idOf(1)]);
      await db.sql("UPDATE devices SET status_id = 4");
      await tx.write({ ...noWrites(), statuses: [{ id: idOf(1), status_id: 3 }] });
    };
    await assert.rejects(store.transaction(markLost), Locked);
    assert.deepEqual(await countByStatus(store), new Map([[4, 1]]));
  });
}

for (const holder of [...servers, shared(SQLite)]) {
  test(
    holder,
    "under DELETE_READINGS, a device whose sensor cannot be deleted is heard, and told which",
    { ...SOON_LOST, DELETE_READINGS: "true" },
    async (it) => {
      const { worker, send, history } = it;
      const [, held] = device(1).sensors;
      await it.db.sql(`INSERT INTO readings (sensor_id) VALUES (${it.id(held.id)})`);
      await it.restart();
      const lost = await worker.device(idOf(1), "lost");
      await send([{ ...device(1), sensors: [] }]);
      await worker.logged(new RegExp(`sensor "Humidity" \\(${held.id}\\).*table readings`));
      const { last_seen, sensors } = await worker.device(idOf(1));
      assert.ok(last_seen > lost.last_seen);
      assert.equal(sensors.length, 3);
      const types = (await history(1)).map(({ type }) => type).reverse();
      assert.deepEqual(types.slice(0, 3), ["created", "lost", "recovered"]);
    },
  );
}
