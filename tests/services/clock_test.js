/** The real program under a wrong clock, which libfaketime gives it. */
import assert from "node:assert/strict";
import { Postgres, shared } from "../support/databases.js";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { fakeClock } from "../support/process.js";
import { beatUntil } from "../support/heartbeats.js";
import { Worker } from "../support/worker.js";

const postgres = shared(Postgres);
const eventsOf = async (worker, type) => (await worker.get(`/history?type=${type}`)).json.history;

Deno.test("a boot in the past and then a time server lose no device, and leave no wrong date", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "3s" });
  const started = performance.now();
  await beatUntil([worker], () => performance.now() - started > 7000);
  await worker.child.stop("SIGKILL");
  Object.assign(worker.env, await fakeClock(worker.dir, "-3600"));
  await worker.spawn().ready();
  await worker.logged(/clock is (1h|59m).* behind the registry's newest time/);
  const before = Date.now();
  await publish(worker.brokerUrl, [device(1), device(2)]);
  const after = Date.now();
  Deno.renameSync(worker.dir.write("next", "+0"), `${worker.dir.path}/clock`);
  await beatUntil([worker], async () => (await worker.device(idOf(2))).status === "lost");

  assert.deepEqual((await eventsOf(worker, "lost")).map(({ device_id }) => device_id), [idOf(2)]);
  const { first_seen, last_seen } = await worker.device(idOf(2));
  const [created] = await eventsOf(worker, "created");
  for (const time of [first_seen, last_seen, created.time].map(Date.parse)) {
    assert.ok(time > before - 500 && time < after + 500, `${time - before} ms after it was sent`);
  }
});

Deno.test("Postgres: of two workers an hour apart, neither loses a live device, and a dead one is found", async () => {
  const env = { DATABASE_URL: (await postgres.database()).url, LOST_AFTER: "3s" };
  await using right = await Worker.start(env);
  const started = performance.now();
  await beatUntil([right], () => performance.now() - started > 7000);
  await using behind = await Worker.start({ ...env, ...await fakeClock(right.dir, "-3600") });
  await publish(behind.brokerUrl, [device(2)]);
  await beatUntil([behind], async () => {
    assert.equal((await right.device(idOf(1))).status, "ok");
    return (await right.device(idOf(2))).status === "lost";
  });
  assert.equal((await right.device(idOf(1))).overdue, false);
  assert.deepEqual((await eventsOf(right, "lost")).map(({ device_id }) => device_id), [idOf(2)]);
});
