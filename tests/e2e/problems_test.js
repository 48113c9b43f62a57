import assert from "node:assert/strict";
import { device, idOf, range } from "../support/devices.js";
import { listen, publish, TOPIC } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";

Deno.test("a problem shows in the route, the command, the page and the gauge, and is logged once", async () => {
  await using worker = await Worker.start();
  const round = (n) => [
    device(1),
    { ...device(2), actors: null },
    device(3, { name: `Up ${n} s` }),
    n === 1 ? device(4) : JSON.stringify(device(4)).slice(0, 100 + n),
  ];
  const play = async (from) => {
    for (const n of range(10, from)) await publish(worker.brokerUrl, round(n));
    await worker.until(async () =>
      (await worker.get("/rejections")).json.rejections[0].count === from + 8
    );
    return worker.log;
  };
  await play(1);
  await worker.logged(/keeps changing/);
  assert.equal(worker.log, await play(11));
  assert.equal(worker.lines(/WARN/).length, 3);

  const { devices } = (await worker.get("/devices?problems=true")).json;
  assert.deepEqual(
    Object.fromEntries(devices.map(({ id, problems }) => [id, problems.map(({ kind }) => kind)])),
    { [idOf(2)]: ["payload"], [idOf(3)]: ["flapping"], [idOf(4)]: ["rejected"] },
  );
  assert.equal(await worker.metric("lambdaiot_devices_with_problems"), 3);
  const table = (await worker.cli("devices", "--problems")).stdout.trimEnd().split("\n");
  assert.deepEqual(table.map((line) => line.split(" ").at(-1)).sort(), [
    "PROBLEMS",
    "flapping",
    "payload",
    "rejected",
  ]);
  assert.match(
    (await worker.cli("devices", idOf(2))).stdout,
    /^Problem +payload: actors: missing/m,
  );
  const page = (await worker.get("/")).text;
  assert.equal(page.match(/looks truncated/g).length, 1);
  assert.ok(page.includes("19 times"));
});

Deno.test("the embedded broker reports announcements on a wrong topic, and does not count them", async () => {
  await using worker = await Worker.start({ DATABASE_URL: "memory:" });
  await using listener = await listen(worker.brokerUrl, "rejected/+");
  const topics = [`/${TOPIC}`, `${TOPIC}/`, "LambdaIoT/Discovery", `${TOPIC}/kitchen`];
  await publish(worker.brokerUrl, ['{"mac_address":"02:00:00:00:00:01","value":21}'], {
    topic: "readings",
  });
  for (const topic of topics) await publish(worker.brokerUrl, [device(1)], { topic });
  const { rejections } = (await worker.get("/rejections")).json;
  assert.deepEqual(
    rejections.reverse().map(({ mac_address, reasons }) => [mac_address, reasons[0].split(";")[0]]),
    topics.map((topic) => [device(1).mac_address, `topic: expected "${TOPIC}", got "${topic}"`]),
  );
  await listener.atLeast(4);
  assert.deepEqual([await worker.count("rejected"), await worker.count("created")], [0, 0]);
});
