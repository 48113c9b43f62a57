import assert from "node:assert/strict";
import { MariaDB, shared } from "../support/databases.js";
import { device, idOf } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { fakeClock } from "../support/process.js";
import { Worker } from "../support/worker.js";

const mariadb = shared(MariaDB);
const LOST_AFTER_MS = 2000;

/**
 * Hears a device, runs `disturb`, which gives a moment no later than the disturbance's end, and
 * checks that the device is lost only a full LOST_AFTER after that. How late it may be is
 * checked with the clock in hand, in the lost contract.
 */
function test(title, disturb, extraEnv = () => ({})) {
  Deno.test(`a device gets a full LOST_AFTER after ${title}`, async () => {
    await using broker = await Mosquitto.start();
    const { url } = await mariadb.database();
    const env = { MQTT_URL: broker.url, DATABASE_URL: url, LOST_AFTER: "2s" };
    await using worker = await Worker.start({ ...env, ...await extraEnv(broker.dir) });
    await publish(broker.url, [device(1)], { retain: true });
    await worker.counted("created", 1);
    const heard = performance.now();
    const silentTooLong = () => worker.until(() => performance.now() - heard > LOST_AFTER_MS);

    const resumed = await disturb({ worker, broker, silentTooLong });
    await worker.logged(/lost "Simulated/);
    assert.ok(performance.now() - resumed >= LOST_AFTER_MS);
    await worker.device(idOf(1), "lost");
  });
}

test("a restart, whose retained replay is no sign of life", async ({ worker, silentTooLong }) => {
  await worker.child.stop();
  await silentTooLong();
  const resumed = performance.now();
  await worker.spawn().counted("ignored", 1);
  return resumed;
});

test("a broker outage", async ({ broker, silentTooLong }) => {
  await broker.stop("SIGKILL");
  await silentTooLong();
  const resumed = performance.now();
  await broker.start();
  return resumed;
});

test("a database outage", async ({ worker, silentTooLong }) => {
  await mariadb.server.kill();
  await worker.logged(/database is down/);
  await silentTooLong();
  const resumed = performance.now();
  await mariadb.server.start();
  return resumed;
});

test("the worker was frozen", async ({ worker, silentTooLong }) => {
  worker.child.signal("SIGSTOP");
  await silentTooLong();
  const resumed = performance.now();
  worker.child.signal("SIGCONT");
  return resumed;
});

for (const jump of ["+1d", "-1d"]) {
  test(`the clock jumps by ${jump}`, async ({ worker, broker: { dir } }) => {
    const resumed = performance.now();
    Deno.renameSync(dir.write("next", jump), `${dir.path}/clock`);
    await worker.logged(/clock jumped by -?86400 s/);
    return resumed;
  }, fakeClock);
}
