import assert from "node:assert/strict";
import { device, fleet, idOf } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { client, listen, publish, TOPIC } from "../support/mqtt.js";
import { must, ROOT, run, tempDir } from "../support/process.js";
import { read } from "../support/shipping.js";
import { Worker } from "../support/worker.js";

Deno.test("the systemd unit verifies without a remark, and is rated safe", async () => {
  const unit = `${ROOT}/deploy/lambdaiot-discovery.service`;
  // The command is not installed here, and would be the one remark.
  using dir = tempDir();
  const text = read("deploy/lambdaiot-discovery.service").replace(
    /(?<=^ExecStart\w*=)\S+/gm,
    "/bin/true",
  );
  const { code, output } = await run([
    "systemd-analyze",
    "verify",
    dir.write("lambdaiot.service", text),
  ]);
  assert.deepEqual([code, output.split("\n").filter((line) => line.includes("lambdaiot"))], [
    0,
    [],
  ]);
  await must(["systemd-analyze", "security", "--offline=true", "--threshold=20", unit]);
});

Deno.test("the metrics and the alert rules pass promtool, and the rules use real metrics", async () => {
  await must(["promtool", "check", "rules", `${ROOT}/deploy/alerts.yaml`]);
  await must(["promtool", "test", "rules", `${ROOT}/tests/packaging/alerts_test.yaml`]);
  await using worker = await Worker.start();
  const { text } = await worker.get("/metrics");
  await must(["promtool", "check", "metrics"], { input: text });
  for (const name of read("deploy/alerts.yaml").match(/lambdaiot_\w+(\{.*?\})?/g)) {
    assert.ok(text.includes(`\n${name}`), name);
  }
});

Deno.test("the recommended Mosquitto settings and ACL hold a storm for a worker that is away", async () => {
  await using broker = await Mosquitto.start(async (broker) => {
    await broker.passwords({ worker: "pw", device: "pw", observer: "pw" });
    broker.dir.write("acl", read("deploy/mosquitto.acl"));
    return read("deploy/mosquitto.conf").replace(/^listener .*/m, "")
      .replace(/\/mosquitto\/(config|data)/g, broker.dir.path);
  });
  const as = (username) => ({ username, password: "pw" });
  await assert.rejects(client(broker.url), /Not authorized/);
  const env = { MQTT_URL: broker.url, MQTT_USERNAME: "worker", MQTT_PASSWORD: "pw" };
  await using worker = await Worker.start({ ...env, MQTT_SHARE_GROUP: "g", MQTT_CLIENT_ID: "w" });
  {
    await using firmware = await listen(broker.url, "#", as("device"));
    await using observer = await listen(broker.url, "events/+", as("observer"));
    await firmware.atLeast(1);
    await publish(broker.url, ["forged"], { ...as("device"), topic: `${TOPIC}/events/x` });
    await publish(broker.url, [device(1), "{"], as("device"));
    assert.equal((await observer.atLeast(1))[0].topic, `events/${idOf(1)}`);
    const topics = (await firmware.atLeast(2)).map(({ topic }) => topic);
    assert.deepEqual(topics, ["status/w", "rejected/unknown"]);
  }
  await worker.child.stop();
  await publish(broker.url, fleet(5000, 2), as("device"));
  await broker.stop();
  await broker.start();
  await worker.spawn().counted("created", 5000);
  assert.deepEqual(worker.lines(/WARN|ERROR/), []);
});
