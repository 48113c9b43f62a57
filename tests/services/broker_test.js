import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { Aedes } from "aedes";
import { certificates } from "../support/certificates.js";
import { device, fleet, idOf } from "../support/devices.js";
import { assertHolds, assertRounds, drained, rounds } from "../support/expect.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { client, listen, publish, TOPIC } from "../support/mqtt.js";
import { freePort, must } from "../support/process.js";
import { relay } from "../support/relay.js";
import { Worker } from "../support/worker.js";

Deno.test("mosquitto_pub works at every QoS", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  for (const qos of [0, 1, 2]) {
    const message = ["-t", TOPIC, "-m", JSON.stringify(device(qos + 1))];
    await must([
      "mosquitto_pub",
      "-h",
      "127.0.0.1",
      "-p",
      `${broker.port}`,
      "-q",
      `${qos}`,
      ...message,
    ]);
  }
  await worker.counted("created", 3);
  await worker.logged(/MQTT 5/);
  await assertHolds(worker.fileUrl, fleet(3));
});

Deno.test("status is retained: online, offline on stop, and offline as last will", async () => {
  await using broker = await Mosquitto.start();
  await using watcher = await listen(broker.url, "status/w");
  await using worker = await Worker.start({ MQTT_URL: broker.url, MQTT_CLIENT_ID: "w" });
  for (const [i, signal] of ["SIGTERM", "SIGKILL"].entries()) {
    await watcher.atLeast(2 * i + 1);
    await worker.child.stop(signal);
    await watcher.atLeast(2 * i + 2);
    await using late = await listen(broker.url, "status/+");
    assert.deepEqual(await late.atLeast(1), [{ topic: "status/w", text: "offline", retain: true }]);
    if (i === 0) worker.spawn();
  }
  assert.deepEqual(watcher.heard.map(({ text }) => text), [
    "online",
    "offline",
    "online",
    "offline",
  ]);
});

Deno.test("events follow changes only, and a rejection goes to its MAC", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url, MQTT_CLIENT_ID: "w" });
  await using listener = await listen(broker.url, "+/+");
  const large = { ...device(1, { description: "ü".repeat(4096) }) };
  await publish(broker.url, [
    device(1),
    device(1),
    large,
    device(2),
    { ...device(3), actors: 0 },
    "x",
  ]);
  await worker.until(() => listener.heard.some(({ topic }) => topic === "rejected/unknown"));
  const heard = listener.heard.filter(({ topic }) => !/^(status|probe)\//.test(topic));
  assert.deepEqual(
    heard.map(({ topic }) => topic),
    [...[1, 1, 2].map((n) => `events/${idOf(n)}`), "rejected/020000000003", "rejected/unknown"],
  );
  const { history } = (await worker.get(`/devices/${idOf(1)}/history`)).json;
  const { mac_address, device: { name, location } } = device(1);
  assert.deepEqual(
    heard.slice(0, 2).map(({ text }) => JSON.parse(text)),
    history.toReversed().map((entry) => ({ ...entry, name, location, mac_address })),
  );
});

Deno.test("what is sent while the worker is away is stored; a retained replay changes nothing", async () => {
  await using broker = await Mosquitto.start();
  await publish(broker.url, [device(1)], { retain: true });
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  await worker.device(idOf(1));
  await worker.child.stop();
  await publish(broker.url, [device(1, { name: "Newer" }), device(2)]);
  await worker.spawn().counted("ignored", 1);
  assert.equal(await worker.count("unchanged"), 0, "nothing acknowledged comes again");
  await assertHolds(worker.fileUrl, [device(1, { name: "Newer" }), device(2)]);
});

for (const sessions of ["with", "without"]) {
  Deno.test(`the broker restarts ${sessions} its sessions`, async () => {
    await using broker = await Mosquitto.start(({ dir }) =>
      `${UNLIMITED}\npersistence ${sessions === "with"}\npersistence_location ${dir.path}/`
    );
    await using worker = await Worker.start({ MQTT_URL: broker.url });
    const [before, after] = [rounds(300, 2), rounds(300, 4).slice(600)];
    await publish(broker.url, before);
    if (sessions === "without") await worker.counted("updated", 300);
    await broker.stop();
    await worker.down("broker");
    assert.equal(await worker.metric("lambdaiot_broker_up"), 0);
    await broker.start();
    if (sessions === "without") await worker.ready();
    await publish(broker.url, after);
    await drained(worker, (messages) => publish(broker.url, messages));
    await assertRounds(worker.fileUrl, 300, 4);
    assert.equal(worker.lines(/broker is down/).length, 1);
    await worker.logged(/broker is back/);
    assert.equal(worker.lines(/lost our session/).length, sessions === "with" ? 0 : 1);
  });
}

Deno.test("messages that a stock Mosquitto skips for a slow reader are fetched again, in order", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url, MQTT_CLIENT_ID: "w" });
  await using watcher = await listen(broker.url, "status/w");
  await watcher.atLeast(1);
  const padded = (messages) => messages.map((message) => ({ ...message, pad: "x".repeat(2000) }));
  const storm = padded(rounds(4000, 3));
  // First the burst's end is skipped with nothing after it, then its middle.
  for (
    const [skipped, after] of [[storm.slice(0, 6000), []], [storm.slice(6000, -9), storm.slice(-9)]]
  ) {
    const settled = async () => await worker.count("created") + await worker.count("updated");
    const before = await settled();
    worker.child.signal("SIGSTOP");
    await publish(broker.url, skipped);
    worker.child.signal("SIGCONT");
    await worker.until(async () => await settled() > before + 1000);
    await publish(broker.url, after);
    await worker.until(async () => await settled() >= before + 6000);
  }
  assert.match(broker.child.output, /messages are being dropped/);
  await assertRounds(worker.fileUrl, 4000, 3);
  assert.deepEqual([watcher.heard.map(({ text }) => text), worker.lines(/is down/)], [
    ["online"],
    [],
  ]);
});

Deno.test("a redelivery so large that Mosquitto skips the answer to our subscription", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  worker.child.signal("SIGSTOP");
  await publish(broker.url, fleet(5000).map((message) => ({ ...message, pad: "x".repeat(4000) })));
  await worker.child.stop("SIGKILL");
  await worker.spawn().counted("created", 5000);
  await worker.ready();
  await assertHolds(worker.fileUrl, fleet(5000));
});

Deno.test("the broker is absent when the worker starts", async () => {
  await using broker = await Mosquitto.start();
  await broker.stop();
  await using worker = new Worker({ MQTT_URL: broker.url });
  await worker.down("broker");
  await worker.logged(/broker is down.*ECONNREFUSED/);
  assert.equal((await worker.get("/healthz")).status, 200);
  await broker.start();
  await worker.ready();
  await publish(broker.url, [device(1)]);
  await worker.device(idOf(1));
  assert.equal(worker.lines(/is down/).length, 1);
});

Deno.test("a refused login is named, and works once the broker allows it", async () => {
  await using broker = await Mosquitto.start(async (broker) =>
    `allow_anonymous false\npassword_file ${await broker.passwords({ worker: "old" })}`
  );
  const login = { MQTT_USERNAME: "worker", MQTT_PASSWORD: "hunter2" };
  await using worker = new Worker({ MQTT_URL: broker.url, ...login });
  await worker.logged(/login was refused.*MQTT_PASSWORD/);
  await worker.down("broker");
  await broker.passwords({ worker: "hunter2" });
  broker.child.signal("SIGHUP");
  await worker.ready();
  assert.equal(worker.lines(/is down/).length, 1);
  assert.doesNotMatch(worker.log, /hunter2/);
});

Deno.test("two workers with one client id are both told so, and keep trying", async () => {
  await using broker = await Mosquitto.start();
  const env = { MQTT_URL: broker.url, MQTT_CLIENT_ID: "twin" };
  await using first = await Worker.start(env);
  await using second = new Worker(env);
  for (const worker of [first, second]) await worker.logged(/client id twin.*MQTT_CLIENT_ID/);
  await second.child.stop();
  await publish(broker.url, [device(1)]);
  await first.device(idOf(1));
  await first.until(async () => await statusAt(broker.url) === "online");
});

async function statusAt(url) {
  await using late = await listen(url, "status/+");
  return (await late.atLeast(1))[0].text;
}

Deno.test("a session that went while the worker was stopped is warned of", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  await publish(broker.url, [device(1)]);
  await worker.device(idOf(1));
  await worker.child.stop();
  assert.deepEqual(worker.lines(/WARN/), []);
  await broker.stop();
  await broker.start();
  await worker.spawn().logged(/WARN .*no session for/);
});

for (const setting of ["max_qos 0", "retain_available false"]) {
  Deno.test(`with ${setting} the status is true, and so is the will`, async () => {
    await using broker = await Mosquitto.start(setting);
    await using watcher = await listen(broker.url, "status/+");
    await using worker = await Worker.start({ MQTT_URL: broker.url });
    assert.equal((await worker.cli("announce")).code, 0);
    await worker.device(idOf(1));
    await worker.logged(/only QoS 0|retains no messages/);
    await worker.child.stop("SIGKILL");
    assert.deepEqual((await watcher.atLeast(2)).map(({ text }) => text), ["online", "offline"]);
    assert.deepEqual(worker.lines(/is down/), []);
  });
}

const [CONNECT, PUBLISH] = [1, 3];

for (
  const [refusal, answer] of Object.entries({
    "server busy": [0x20, 3, 0, 0x89, 0],
    "a hang-up": [],
  })
) {
  Deno.test(`${refusal} at the login does not cost the will (played by a relay)`, async () => {
    await using broker = await Mosquitto.start();
    let refusals = answer.length > 0 ? 1 : 2;
    using played = await relay(
      broker.port,
      ({ type }, socket) =>
        type === CONNECT && refusals-- > 0 && socket.end(Uint8Array.from(answer)),
    );
    await using watcher = await listen(broker.url, "status/+");
    await using worker = await Worker.start({ MQTT_URL: played.url });
    await watcher.atLeast(1);
    await worker.child.stop("SIGKILL");
    assert.deepEqual((await watcher.atLeast(2)).map(({ text }) => text), ["online", "offline"]);
  });
}

Deno.test("a refusal and then a disconnect, as HiveMQ answers, ends no more than that topic (played by a relay)", async () => {
  await using broker = await Mosquitto.start();
  using played = await relay(broker.port, ({ type, qos, body }, socket) => {
    const id = body.subarray(2 + body[1], 4 + body[1]);
    const refusal = qos > 0 ? [0x40, 3, ...id, 0x87] : [];
    return type === PUBLISH && socket.end(Uint8Array.of(...refusal, 0xe0, 1, 0x87));
  });
  await using worker = new Worker({ MQTT_URL: played.url });
  await worker.logged(/disconnected us: Not authorized \(0x87\)/);
  const logins = () => broker.child.output.match(/New client connected .* as lambdaiot/g).length;
  // Each of status, fleet, probe and events ends two connections before it is left out.
  await worker.until(() => logins() === 7);
  for (const [i, message] of fleet(6).entries()) {
    await worker.ready();
    await publish(broker.url, [message]);
    await worker.counted("created", i + 1);
  }
  assert.deepEqual([logins(), worker.lines(/another client/)], [9, []]);
});

Deno.test("where an ACL prevents the proof of a share group, the worker warns and goes on", async () => {
  await using broker = await Mosquitto.start(({ dir }) =>
    `acl_file ${dir.write("acl", `topic readwrite ${TOPIC}\n`)}`
  );
  await using worker = await Worker.start({ MQTT_URL: broker.url, MQTT_SHARE_GROUP: "g" });
  await worker.logged(/cannot prove .*probe/);
  await publish(broker.url, [device(1)]);
  await worker.device(idOf(1));
});

/** A real 3.1.1 broker with rules that Mosquitto's ACL cannot express. */
async function strictBroker(rules) {
  const aedes = await Aedes.createBroker(rules);
  const server = createServer(aedes.handle).listen(0, "127.0.0.1");
  await once(server, "listening");
  const close = () => new Promise((resolve) => aedes.close(() => server.close(resolve)));
  return { url: `mqtt://127.0.0.1:${server.address().port}`, [Symbol.asyncDispose]: close };
}

Deno.test("a broker that passes on a device's DUP flag costs no announcement", async () => {
  await using broker = await strictBroker({});
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  await using board = await client(broker.url);
  for (const name of ["a", "b"]) {
    await board.publishAsync(TOPIC, JSON.stringify(device(1, { name })), {
      qos: 1,
      dup: name === "b",
    });
  }
  await worker.counted("updated", 1);
});

Deno.test("a refused subscription is named, and works once the broker allows it", async () => {
  let allowed = false;
  await using broker = await strictBroker({
    authorizeSubscribe: (_client, wish, done) => done(null, allowed ? wish : null),
  });
  await using worker = new Worker({ MQTT_URL: broker.url });
  await worker.logged(/subscription to lambdaiot\/discovery was refused/);
  await worker.down("broker");
  allowed = true;
  await worker.ready();
  await publish(broker.url, [device(1)]);
  await worker.device(idOf(1));
});

Deno.test("an ACL that forbids our topics does not disturb discovery", async () => {
  await using broker = await Mosquitto.start(({ dir }) =>
    `acl_file ${dir.write("acl", `topic readwrite ${TOPIC}\n`)}`
  );
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  await publish(broker.url, ["x", ...fleet(20)]);
  await worker.logged(/does not let us publish to lambdaiot\/discovery\/events/);
  await worker.counted("created", 20);
  assert.deepEqual(worker.lines(/is down/), []);
});

Deno.test("nor does a broker that refuses our will and hangs up on our topics", async () => {
  await using broker = await strictBroker({
    authenticate: (client, _name, _password, done) => done(null, !client._will),
    authorizePublish: (_client, { topic }, done) => done(topic === TOPIC ? null : new Error("no")),
  });
  await using worker = new Worker({ MQTT_URL: broker.url });
  await worker.logged(/does not let us publish to .*status/);
  for (const [i, message] of fleet(4).entries()) {
    await worker.ready();
    await publish(broker.url, [message]);
    await worker.counted("created", i + 1);
  }
  await worker.logged(/does not let us publish to .*events/);
  await assertHolds(worker.fileUrl, fleet(4));
  assert.deepEqual(worker.lines(/evicts/), []);
});

Deno.test("mqtts with a client certificate, ws and wss", async (t) => {
  using certs = await certificates();
  const ports = { mqtts: freePort(), ws: freePort(), wss: freePort(), named: freePort() };
  const tls = ({ cert, key }) => `cafile ${certs.ca.cert}\ncertfile ${cert}\nkeyfile ${key}`;
  await using broker = await Mosquitto.start([
    `listener ${ports.mqtts} 127.0.0.1\n${tls(certs.server)}\nrequire_certificate true`,
    `listener ${ports.named} 127.0.0.1\n${tls(certs.named)}`,
    `listener ${ports.ws} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets`,
    `listener ${ports.wss} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n${
      tls(certs.server)
    }`,
  ].join("\n"));
  const url = (scheme) => `${scheme}://127.0.0.1:${ports[scheme]}`;
  const trust = { MQTT_CA_FILE: certs.ca.cert };
  const identity = { MQTT_CERT_FILE: certs.client.cert, MQTT_KEY_FILE: certs.client.key };

  for (
    const env of [
      { MQTT_URL: url("mqtts"), ...trust, ...identity },
      { MQTT_URL: `${url("ws")}/mqtt` },
      { MQTT_URL: url("wss"), ...trust },
    ]
  ) {
    await t.step(`${env.MQTT_URL.split(":")[0]} works`, async () => {
      await using worker = await Worker.start(env);
      assert.equal((await worker.cli("announce", "--count", "200")).code, 0);
      await worker.counted("created", 200);
      assert.equal(await worker.child.stop(), 0);
      await assertHolds(worker.fileUrl, fleet(200));
      await drained(await worker.spawn().ready(), (messages) => publish(broker.url, messages));
      assert.equal(await worker.count("unchanged"), 0, "the acknowledgements got through");
    });
  }
  const stranger = { MQTT_CA_FILE: certs.stranger.cert };
  for (
    const [name, env, cause] of [
      ["another CA", { MQTT_URL: url("mqtts"), ...stranger, ...identity }, /certificate/i],
      ["another CA over wss", { MQTT_URL: url("wss"), ...stranger }, /certificate/i],
      ["another host", { MQTT_URL: `mqtts://127.0.0.1:${ports.named}`, ...trust }, /cert/i],
      ["no client certificate", { MQTT_URL: url("mqtts"), ...trust }, /certificate|TLS/i],
    ]
  ) {
    await t.step(`${name} is refused`, async () => {
      await using worker = new Worker(env);
      assert.match(await worker.logged(/broker is down/), cause);
      await worker.down("broker");
    });
  }
});
