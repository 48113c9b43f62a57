/** These need no server, but take too long for the quick suite. */
import assert from "node:assert/strict";
import { device, fleet, range, sorted } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";
import { lock, stored } from "../support/worker_file.js";

Deno.test("the embedded broker takes 10,000 devices at once", async () => {
  await using worker = await Worker.start();
  const all = fleet(10_000);
  const slices = range(100, 0).map((i) => all.slice(i * 100, (i + 1) * 100));
  await Promise.all(slices.map((slice) => publish(worker.brokerUrl, slice, { window: 5 })));
  await worker.child.stop("SIGKILL");
  assert.deepEqual(await stored(worker), sorted(all));
});

Deno.test("a stop that cannot drain ends at its deadline, or at a second signal", async () => {
  const stuck = async (signals) => {
    await using broker = await Mosquitto.start();
    await using worker = await Worker.start({ MQTT_URL: broker.url });
    using _locked = lock(worker);
    await publish(worker.brokerUrl, [device(1)]);
    await worker.until(async () => await worker.metric("lambdaiot_backlog_messages") === 1);
    for (const signal of signals) {
      worker.child.signal(signal);
      await worker.logged(/stopping/);
    }
    assert.equal(await worker.child.exited, 1);
    return worker.lines(/stopped/).join();
  };
  const [patient, hurried] = await Promise.all([stuck(["SIGTERM"]), stuck(["SIGTERM", "SIGINT"])]);
  assert.match(patient, /at the deadline with 1 message\(s\) not stored/);
  assert.match(hurried, /at a second signal with 1 message\(s\) not stored/);
});
