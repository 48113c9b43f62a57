import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { device, fleet, idOf, sorted } from "../support/devices.js";
import { client, listen, publish, TOPIC } from "../support/mqtt.js";
import { freePort } from "../support/process.js";
import { RawClient } from "../support/raw_client.js";
import { cli, Worker } from "../support/worker.js";
import { lock, stored } from "../support/worker_file.js";

for (const signal of ["SIGTERM", "SIGINT"]) {
  Deno.test(`with no settings a device appears, and is still there after ${signal}`, async () => {
    await using worker = await Worker.start();
    await worker.logged(/try: lambdaiot-discovery announce/);
    assert.ok(worker.log.includes(worker.url) && worker.log.includes(worker.brokerUrl));
    assert.equal((await worker.cli("announce")).code, 0);
    const before = await worker.device(idOf(1));
    assert.equal(await worker.child.stop(signal), 0);
    await worker.spawn().ready();
    assert.deepEqual((await worker.get("/devices")).json, { devices: [before], next: null });
  });
}

Deno.test("takes every QoS, and tells of changes, rejections and its own state", async () => {
  await using worker = await Worker.start({ DATABASE_URL: "memory:", MQTT_CLIENT_ID: "w" });
  await using listener = await listen(worker.brokerUrl, "+/+");
  const renamed = device(1, { name: "New" });
  const truncated = JSON.stringify(device(2)).slice(0, 99);
  for (const [i, message] of [device(1), device(1), renamed, "", truncated, "?"].entries()) {
    await publish(worker.brokerUrl, [message], { qos: i % 3 });
  }
  await worker.counted("rejected", 2);
  const counts = ["created", "unchanged", "updated", "ignored"].map((name) => worker.count(name));
  assert.deepEqual(await Promise.all(counts), [1, 1, 1, 1]);
  await worker.child.stop();

  const heard = await listener.atLeast(6);
  const events = `events/${idOf(1)}`;
  assert.deepEqual(
    heard.map(({ topic }) => topic),
    ["status/w", events, events, "rejected/020000000002", "rejected/unknown", "status/w"],
  );
  assert.deepEqual([heard[0].text, heard[0].retain, heard[5].text], ["online", true, "offline"]);
  const { type, time, changes: [change] } = JSON.parse(heard[2].text);
  assert.deepEqual([type, change.old, change.new], ["updated", { name: "Simulated device 1" }, {
    name: "New",
  }]);
  assert.equal(new Date(time).toISOString(), time);
  assert.match(JSON.parse(heard[3].text).reasons[0], /truncated.*99 bytes/);
});

Deno.test("the embedded broker answers after the commit, so kill -9 loses none that it answered", async () => {
  await using worker = await Worker.start();
  const board = await RawClient.connect(Number(new URL(worker.brokerUrl).port), { clientId: "a" });
  const announce = (n) =>
    board.publish([{ topic: TOPIC, payload: JSON.stringify(device(n)), qos: 1 }]);
  await announce(1);
  const locked = lock(worker);
  const sentAt = performance.now();
  const answered = announce(2).then(() => performance.now() - sentAt, () => Infinity);
  await worker.until(async () => await worker.metric("lambdaiot_backlog_messages") === 1);
  await worker.child.stop("SIGKILL");
  locked.close();
  // On a very slow machine, the two seconds after which it answers from memory may have passed.
  assert.ok(await answered >= 1900, "it answered a message that it had not stored");
  assert.deepEqual(await stored(worker), sorted([device(1)]));
});

Deno.test("the embedded broker keeps what a device sent just before it left", async () => {
  await using worker = await Worker.start({ DATABASE_URL: "memory:" });
  await publish(worker.brokerUrl, fleet(3000), { qos: 0, retain: true });
  await worker.counted("created", 3000);
  assert.equal(await worker.metric('lambdaiot_devices{status="ok"}'), 3000);
});

Deno.test("the embedded broker enforces its login and limits packet size", async () => {
  const login = { username: "fleet", password: "hunter2" };
  await using worker = await Worker.start({ MQTT_USERNAME: "fleet", MQTT_PASSWORD: "hunter2" });
  for (const wrong of [{}, { username: "fleet" }, { ...login, password: "hunter3" }]) {
    await assert.rejects(client(worker.brokerUrl, wrong), /Bad username or password/);
  }
  await assert.rejects(publish(worker.brokerUrl, [new Uint8Array(2 ** 21)], login));
  await publish(worker.brokerUrl, ["x".repeat(300_000), device(1)], login);
  await worker.logged(/turned away 127.0.0.1: .*login/);
  await worker.logged(/turned away 127.0.0.1: .*more than 1048576 bytes/);
  await worker.logged(/expected at most 262144 bytes, got 300000/);
  assert.deepEqual(await stored(worker), sorted([device(1)]));
  assert.doesNotMatch(worker.log, /hunter/);
});

Deno.test("the embedded broker turns new connections away rather than let the backlog grow", async () => {
  await using worker = await Worker.start();
  const locked = lock(worker);
  const padding = "x".repeat(250_000);
  const sending = Promise.allSettled(
    fleet(130).map((message) => publish(worker.brokerUrl, [{ ...message, padding }])),
  );
  await worker.logged(/turned away .*the backlog is full/);
  assert.ok(await worker.metric("lambdaiot_backlog_bytes") < 25 * 2 ** 20);
  locked.close();
  const results = await sending;
  const answered = fleet(130).filter((_, i) => results[i].status === "fulfilled");
  await worker.counted("created", answered.length);
  assert.deepEqual(await stored(worker), sorted(answered));
});

Deno.test("a second worker can use the embedded broker, over MQTT 5", async () => {
  await using first = await Worker.start();
  await using second = await Worker.start({ MQTT_URL: first.brokerUrl });
  await second.logged(/subscribed .*MQTT 5/);
  await publish(first.brokerUrl, fleet(50));
  await second.counted("created", 50);
  assert.deepEqual(await stored(second), sorted(fleet(50)));
});

Deno.test("a stop drains the backlog", async () => {
  await using worker = await Worker.start();
  const locked = lock(worker);
  await publish(worker.brokerUrl, fleet(20));
  worker.child.signal("SIGTERM");
  await worker.logged(/stopping, with 20 message/);
  locked.close();
  assert.equal(await worker.child.exited, 0);
  assert.deepEqual(await stored(worker), sorted(fleet(20)));
});

Deno.test("a flood of bad messages fills neither the log, the topic nor the list", async () => {
  await using worker = await Worker.start({ DATABASE_URL: "memory:" });
  await using listener = await listen(worker.brokerUrl, "+/+");
  await publish(worker.brokerUrl, [...fleet(3000).map((d) => ({ ...d, actors: 1 })), device(1)]);
  await worker.until(() => listener.heard.at(-1).topic.startsWith("events/"));
  assert.equal(await worker.count("rejected"), 3000);
  assert.ok(worker.lines(/./).length < 150 && listener.heard.length < 250);
  assert.equal(worker.lines(/too many rejections/).length, 1);
  const { rejections } = (await worker.get("/rejections")).json;
  assert.deepEqual([rejections.length, rejections[0].mac_address], [100, device(3000).mac_address]);
});

Deno.test("the log has a line an event, safe to print, and nothing for a heartbeat", async () => {
  const name = "{id} %s\n\x1b[2J\x9b";
  for (const LOG_FORMAT of ["text", "json"]) {
    await using worker = await Worker.start({ DATABASE_URL: "memory:", LOG_FORMAT });
    await publish(worker.brokerUrl, Array(3).fill(device(1, { name, id: idOf(2) })));
    assert.equal(await worker.metric("lambdaiot_warnings_total"), 1);
    await worker.child.stop();
    const lines = worker.lines(new RegExp(idOf(2)));
    assert.equal(lines.length, 2);
    assert.match(lines[1], new RegExp(`expected ${idOf(1)}`));
    assert.doesNotMatch(worker.log, /[^\P{Cc}\n]/u);
    if (LOG_FORMAT === "json") assert.equal(JSON.parse(lines[0]).name, name);
    else assert.ok(lines[0].includes('"{id} %s\\u000a\\u001b[2J\\u009b"'));
  }
});

Deno.test("the environment wins over .env, and wrong settings exit with 2", async () => {
  await using worker = await Worker.start({ MQTT_TOPIC: "", ID_POLICY: "strict" });
  await worker.child.stop();
  worker.dir.write(".env", '\ufeffexport MQTT_TOPIC="site/a"\r\nID_POLICY=warn\r\n');
  await worker.spawn().ready();
  await publish(worker.brokerUrl, [device(3)], { topic: TOPIC });
  await publish(worker.brokerUrl, [device(1), device(2, { id: idOf(9) })], {
    topic: "site/a/discovery",
  });
  assert.deepEqual(await stored(worker), sorted([device(1)]));

  const { code, stderr } = await cli([], { LOST_AFTER: "soon", MQTT_CA_FILE: "missing.pem" });
  assert.equal(code, 2);
  assert.match(stderr, /MQTT_CA_FILE: cannot read[^]*LOST_AFTER: expected/);
});

Deno.test("a taken HTTP port or a newer database stops the start, with the cause", async () => {
  await using worker = await Worker.start();
  const env = { ...worker.env, MQTT_LISTEN: `127.0.0.1:${freePort()}` };
  const second = await cli([], env);
  assert.equal(second.code, 1, second.output);
  assert.match(second.output, /HTTP_LISTEN: cannot listen/);

  await worker.child.stop();
  using connection = new DatabaseSync(worker.file);
  connection.exec("INSERT INTO discovery_migrations VALUES (99, 0)");
  assert.equal(await worker.spawn().child.exited, 1);
  assert.match(worker.log, /newer release \(schema 99/);
});

Deno.test("a silent device is lost, announced as such, and recovers", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "1s" });
  await using listener = await listen(worker.brokerUrl, "events/+");
  await publish(worker.brokerUrl, [device(1)]);
  await worker.device(idOf(1), "lost");
  assert.equal(await worker.metric('lambdaiot_devices{status="lost"}'), 1);
  await publish(worker.brokerUrl, [device(1)]);
  const [created, lost, recovered] = (await listener.atLeast(3)).map(({ text }) =>
    JSON.parse(text)
  );
  assert.deepEqual([created.type, lost.type, recovered.type], ["created", "lost", "recovered"]);
  assert.ok(Date.parse(lost.time) - Date.parse(created.time) >= 1000);
});

Deno.test("an empty message is warned of once, but not one that clears the topic", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [""], { retain: true });
  await worker.counted("ignored", 1);
  assert.deepEqual(worker.lines(/empty/), []);
  await publish(worker.brokerUrl, ["", ""]);
  await worker.counted("ignored", 3);
  await worker.logged(/WARN.*empty message.*out of memory/);
  assert.equal(worker.lines(/empty/).length, 1);
});

Deno.test("health goes through no proxy, and an interface in NO_PROXY does no harm", async () => {
  await using worker = await Worker.start({
    NOTIFY_URL: "http://127.0.0.1:1/",
    NO_PROXY: "fe80::1%eth0",
  });
  Object.assign(worker.env, { NODE_USE_ENV_PROXY: "1", HTTP_PROXY: "http://127.0.0.1:1" });
  assert.equal((await worker.cli("health")).output, "ready\n");
});

Deno.test("a lost device that announces itself through a long write lock is ok afterwards", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "1s" });
  await publish(worker.brokerUrl, [device(1)]);
  await worker.device(idOf(1), "lost");
  {
    using _locked = lock(worker);
    await publish(worker.brokerUrl, [device(1)]);
  }
  await worker.counted("unchanged", 1);
  await publish(worker.brokerUrl, [device(1)]);
  await worker.logged(/recovered/);
});
