import assert from "node:assert/strict";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { contents, fleet, range, sorted, version } from "../support/devices.js";
import { assertHolds } from "../support/expect.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { storeAt } from "../support/stores.js";
import { until } from "../support/wait.js";
import { Worker } from "../support/worker.js";

/** Three workers that start at the same moment on an empty database. */
async function group(holder) {
  const stack = new AsyncDisposableStack();
  const broker = stack.use(await Mosquitto.start(UNLIMITED));
  const db = await holder.database();
  const env = { MQTT_URL: broker.url, DATABASE_URL: db.url, MQTT_SHARE_GROUP: "registry" };
  const workers = range(3).map((n) => stack.use(new Worker({ ...env, MQTT_CLIENT_ID: `w${n}` })));
  await Promise.all(workers.map((worker) => worker.ready()));
  const total = async (...outcomes) => {
    const counts = await Promise.all(workers.flatMap((w) => outcomes.map((name) => w.count(name))));
    return counts.reduce((sum, count) => sum + count);
  };
  return Object.assign(stack, { broker, db, workers, total });
}

for (const holder of [shared(MariaDB), shared(Postgres)]) {
  Deno.test(`${holder.name}: three racing workers leave each device as one whole announcement`, async () => {
    await using it = await group(holder);
    // The broker deals messages out in turn, so all three get the same new device at once.
    await publish(it.broker.url, range(600).flatMap((d) => range(6).map((n) => version(d, n))));
    await until(async () => await it.total("created", "updated", "unchanged", "rejected") === 3600);
    assert.deepEqual([await it.total("created"), await it.total("rejected")], [600, 0]);
    for (const worker of it.workers) {
      // One that has waited for a second, and was overtaken meanwhile, changes nothing.
      const counts = await Promise.all(
        ["created", "updated", "unchanged"].map((one) => worker.count(one)),
      );
      assert.equal(counts[0] + counts[1] + counts[2], 1200);
    }

    await using store = await storeAt(it.db.url);
    const stored = await contents(store);
    const whole = stored.map(({ mac_address, device }) =>
      version(parseInt(mac_address.slice(-5).replace(":", ""), 16), Number(device.name.slice(1)))
    );
    assert.deepEqual([stored.length, stored], [600, sorted(whole)]);
  });

  Deno.test(`${holder.name}: killing one of three workers and starting it again loses nothing`, async () => {
    await using it = await group(holder);
    const [victim] = it.workers;
    const sending = publish(it.broker.url, fleet(3000));
    await victim.counted("created", 1);
    await victim.child.stop("SIGKILL");
    await sending;
    await publish(it.broker.url, fleet(300, 3001));
    victim.spawn();
    await until(async () =>
      Number((await it.db.sql("SELECT COUNT(*) n FROM devices"))[0].n) === 3300
    );
    await assertHolds(it.db.url, fleet(3300));
  });
}
