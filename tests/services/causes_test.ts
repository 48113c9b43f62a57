/** What the real program says of a loss, with real brokers and a clock that libfaketime moves. */
import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { device, fleet, idOf } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { listen, publish, TOPIC } from "../support/mqtt.js";
import { fakeClock } from "../support/process.js";
import { receiver } from "../support/receiver.js";
import { storeAt } from "../support/stores.js";
import { Worker } from "../support/worker.js";

type Hook = ReturnType<typeof receiver>;

const telling = ({ url }: Hook) => ({ NOTIFY_URL: url, NOTIFY_FORMAT: "text", NOTIFY_EVERY: "1s" });

/** Goes on doing something until the receiver has such a message, and gives that. */
function told(worker: Worker, hook: Hook, pattern: RegExp, meanwhile = async () => {}) {
  return worker.until(async () => {
    await meanwhile().catch(() => {});
    return hook.taken.find((text: string) => pattern.test(text));
  });
}

Deno.test("a worker that is killed, and started nine hours later, says so once", async () => {
  using hook = receiver();
  await using worker = await Worker.start({ ...telling(hook), TZ: "Asia/Kolkata" });
  await using store = await storeAt(worker.fileUrl);
  await worker.until(async () => (await store.spans()).length > 0);
  await worker.child.stop("SIGKILL");
  Object.assign(worker.env, await fakeClock(worker.dir, `+${9 * 3600}`));
  await worker.spawn().ready();
  const message = await told(worker, hook, /^Nothing was watched for about 9 h/);
  const hourThere = new Date().toLocaleString("en-GB", {
    timeZone: "Asia/Kolkata",
    hour: "2-digit",
  });
  assert.match(
    message,
    new RegExp(`from \\w+ (${hourThere}:\\d\\d|\\d\\d:59) .* it lost power or crashed`),
  );
  await worker.until(async () => !(await store.notifierState())!.sender);
  await worker.child.stop("SIGKILL");
  worker.env.LOST_AFTER = "2s";
  await worker.spawn().ready();
  await publish(worker.brokerUrl, [device(1)]);
  await told(worker, hook, /is lost/);
  assert.equal(hook.taken.length, 2);
});

for (const Kind of [SQLite, MariaDB, Postgres]) {
  const server = shared(Kind);
  Deno.test(`${Kind.name}: a gap is told, and devices of one name are told apart`, async () => {
    using hook = receiver();
    const database = await server.database();
    const env = { ...telling(hook), DATABASE_URL: database.url, LOST_AFTER: "2s" };
    await using worker = await Worker.start(env);
    await publish(worker.brokerUrl, [1, 2].map((n) => device(n, { name: "esp32", location: "A" })));
    await told(worker, hook, /• esp32 \(000001\): lost/);
    assert.match((await worker.cli("history")).stdout, /esp32 \(000002\)/);
    assert.match((await worker.get("/?history=all")).text, /esp32<\/bdi> \(000002\)/);
    await worker.child.stop();
    // A server's clock cannot be moved, so the record is.
    await database.sql(
      "UPDATE discovery_listening SET heard_from = heard_from - 7200000, heard_until = heard_until - 7200000",
    );
    await worker.spawn().ready();
    await told(worker, hook, /^Nothing was watched for about 2 h.*had been stopped/);
  });
}

Deno.test("boards with an old password are the cause, and not the network", async () => {
  using hook = receiver();
  const login = { MQTT_USERNAME: "device", MQTT_PASSWORD: "new-secret" };
  await using worker = await Worker.start({ ...telling(hook), ...login, LOST_AFTER: "3s" });
  await publish(worker.brokerUrl, fleet(2), { username: "device", password: "new-secret" });
  const old = { username: "device", password: "old-secret", clientId: "pen-7" };
  const message = await told(
    worker,
    hook,
    /^No device/,
    () => publish(worker.brokerUrl, fleet(2), old),
  );
  assert.match(message, /Boards are being turned away: wrong password \(client id "pen-7"/);
  assert.doesNotMatch(message + worker.log, /router|Wi-Fi|-secret/);
});

Deno.test("an ACL that lets only the probes through is a suspect, for doctor too", async () => {
  using hook = receiver();
  const acl = (topic: string) => `topic readwrite ${topic}\n`;
  await using broker = await Mosquitto.start(({ dir }: Mosquitto) =>
    `acl_file ${dir.write("acl", acl("#"))}`
  );
  await using worker = await Worker.start({
    ...telling(hook),
    MQTT_URL: broker.url,
    LOST_AFTER: "3s",
  });
  await publish(broker.url, fleet(2));
  broker.dir.write("acl", acl(`${TOPIC}/+/#`));
  broker.child.process.kill("SIGHUP");
  const message = await told(worker, hook, /^No device/, () => publish(broker.url, fleet(2)));
  assert.match(
    message,
    /The broker answers, and no announcement has come on lambdaiot.discovery.*ACL/,
  );
  const { code, stdout } = await worker.cli("doctor");
  assert.equal(code, 1);
  assert.match(stdout.replace(/\s+/g, " "), /FIX devices no device is heard.*ACL/);
});

Deno.test("a message from the broker's queue is given no time, and the next one is", async () => {
  using hook = receiver();
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ ...telling(hook), MQTT_URL: broker.url });
  await worker.child.stop();
  await publish(broker.url, fleet(300));
  await worker.spawn().ready();
  await worker.counted("created", 300);
  const flags = async () =>
    (await worker.get("/devices?limit=1000")).json.devices
      .filter((one: { seen_while_away: boolean }) => one.seen_while_away).length;
  assert.equal(await flags(), 300);
  await publish(broker.url, [device(2)]);
  await worker.counted("unchanged", 1);
  assert.equal(await flags(), 299);
  assert.match((await worker.get(`/?device=${idOf(1)}`)).text, /while the worker was away/);
  assert.doesNotMatch((await worker.get(`/?device=${idOf(2)}`)).text, /while the worker was away/);

  await worker.cli("set", idOf(1), "--lost-after", "2s");
  await told(worker, hook, /lost, last seen while the worker was away/);
  await using listener = await listen(broker.url, "fleet");
  await worker.until(() => listener.heard.at(-1)?.text.includes('"seen_while_away":true'));
  await publish(broker.url, [device(1)]);
  await told(worker, hook, /: back$/);
});
