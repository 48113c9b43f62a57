/** No two registries share a session by default, and old messages do not pass for life. */
import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { device, fleet, idOf } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { listen, publish, TOPIC } from "../support/mqtt.js";
import { ROOT } from "../support/process.js";
import { RawClient } from "../support/raw_client.js";
import { switchboard } from "../support/switchboard.js";
import { Worker } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];
const clientIdOf = async (worker) =>
  /as (\S+) \(MQTT/.exec(await worker.logged(/subscribed to/))[1];
const BY_HOST = `lambdaiot-discovery-${Deno.hostname()}`;

Deno.test("two gateways with one host name each get their own messages", async () => {
  await using broker = await Mosquitto.start();
  await using a = await Worker.start({ MQTT_URL: broker.url, MQTT_TOPIC: "a" });
  await using b = await Worker.start({ MQTT_URL: broker.url, MQTT_TOPIC: "b" });
  for (const worker of [a, b]) {
    await publish(broker.url, fleet(40), { topic: `${worker.env.MQTT_TOPIC}/discovery` });
    await worker.counted("created", 40);
    assert.deepEqual(worker.lines(/is down/), []);
  }
});

for (const MQTT_CLIENT_ID of ["", "service"]) {
  Deno.test(`a memory: trial takes nothing from a stopped service (id "${MQTT_CLIENT_ID}"), and leaves nothing`, async () => {
    await using broker = await Mosquitto.start(({ dir }) =>
      `persistence true\npersistence_location ${dir.path}/`
    );
    const env = { MQTT_URL: broker.url, MQTT_CLIENT_ID };
    await using service = await Worker.start(env);
    await service.child.stop();
    await publish(broker.url, fleet(10));
    await using trial = new Worker({ ...env, DATABASE_URL: "memory:" });
    if (MQTT_CLIENT_ID) await trial.logged(/broker is down.*memory: would take them/);
    else await trial.ready();
    await trial.child.stop();
    await service.spawn().counted("created", 10);
    const serviceId = await clientIdOf(service);
    await broker.stop();
    const saved = Deno.readTextFileSync(`${broker.dir.path}/mosquitto.db`);
    if (!MQTT_CLIENT_ID) {
      assert.deepEqual(
        [serviceId, await clientIdOf(trial)].map((id) => saved.includes(id)),
        [true, false],
      );
    }
  });
}

Deno.test("an upgraded registry keeps its client id, also through a restore of its old backup", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url });
  assert.match(await clientIdOf(worker), new RegExp(`^${BY_HOST}-[0-9a-f]{8}$`));
  await worker.child.stop();
  await worker.cli("restore", `${ROOT}/tests/fixtures/schema-6/SQLite.db`, "--yes");
  assert.equal(await clientIdOf(worker.spawn()), BY_HOST);

  // One whose worker has run, and has heard nobody.
  await worker.child.stop();
  {
    using file = new DatabaseSync(worker.file);
    file.exec(`DELETE FROM discovery_devices; DROP TABLE discovery_client;
      DELETE FROM discovery_migrations WHERE version > 6`);
  }
  assert.equal(await clientIdOf(worker.spawn()), BY_HOST);
});

for (const holder of [mariadb, postgres]) {
  Deno.test(`${holder.name}: the session goes along with copy, backup and restore`, async () => {
    await using broker = await Mosquitto.start();
    await using worker = await Worker.start({ MQTT_URL: broker.url });
    const id = await clientIdOf(worker);
    const moves = [
      (url) => worker.cli("copy", "--to", url),
      async (url) => {
        await worker.cli("backup", "saved.db");
        worker.env.DATABASE_URL = url;
        return await worker.cli("restore", "saved.db", "--yes");
      },
    ];
    for (const [i, move] of moves.entries()) {
      await worker.child.stop();
      await publish(broker.url, [device(i + 1)]);
      const { url } = await holder.database();
      assert.equal((await move(url)).code, 0);
      worker.env.DATABASE_URL = url;
      await worker.spawn().device(idOf(i + 1));
      assert.equal(await clientIdOf(worker), id);
    }
  });
}

Deno.test("with the database away at the start, the broker's queue waits for it", async () => {
  await using broker = await Mosquitto.start();
  const { port } = postgres.server;
  using line = await switchboard(port);
  const DATABASE_URL = (await postgres.database()).url.replace(`:${port}`, `:${line.port}`);
  await using worker = await Worker.start({ MQTT_URL: broker.url, DATABASE_URL });
  await worker.child.stop();
  await publish(broker.url, fleet(3));
  line.to = undefined;
  await worker.spawn().until(async () =>
    /client id is in the database/.test((await worker.get("/")).text)
  );
  line.to = port;
  await worker.counted("created", 3);
  assert.deepEqual(worker.lines(/broker is down/), []);
});

Deno.test("a last will on the discovery topic reaches subscribers, and changes no device", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "1s" });
  await using wills = await listen(worker.brokerUrl, "#");
  const will = { topic: TOPIC, payload: JSON.stringify({ ...device(1), sensors: [] }), qos: 1 };
  using board = await RawClient.connect(Number(new URL(worker.brokerUrl).port), {
    clientId: "b",
    will,
  });
  await publish(worker.brokerUrl, [device(1)]);
  const lost = await worker.device(idOf(1), "lost");
  await board.leave({ cleanly: false });
  await worker.until(() => wills.heard.some(({ text }) => text === will.payload));
  await worker.logged(/last will .* not taken for an announcement/);
  await publish(worker.brokerUrl, [device(2)]);
  assert.deepEqual(await worker.device(idOf(1)), lost);
});

for (const kind of ["the embedded broker", "Mosquitto"]) {
  Deno.test(`on ${kind}, a bridge's replay revives nobody, and a board that always retains is heard`, async () => {
    await using central = kind === "Mosquitto" ? await Mosquitto.start() : undefined;
    await using worker = await Worker.start({
      LOST_AFTER: "2s",
      ...central && { MQTT_URL: central.url },
    });
    using line = await switchboard(Number(new URL(worker.brokerUrl).port));
    await using site = await Mosquitto.start(
      `connection up\naddress 127.0.0.1:${line.port}\nrestart_timeout 1\ntopic ${TOPIC} out 1`,
    );
    await publish(site.url, [{ ...device(1), sensors: [] }], { retain: true });
    await worker.device(idOf(1));
    await publish(site.url, [device(1)]);
    await worker.counted("updated", 1);
    const { last_seen } = await worker.device(idOf(1), "lost");
    await worker.child.stop();
    await worker.spawn().ready();
    line.cut();
    // Mosquitto also sends it when the worker subscribes.
    await worker.counted("ignored", central ? 2 : 1);
    assert.partialDeepStrictEqual(await worker.device(idOf(1)), {
      status: "lost",
      last_seen,
      sensors: device(1).sensors,
    });

    for (const count of [1, 2]) {
      await publish(site.url, [device(2)], { retain: true });
      await worker.device(idOf(2), "ok");
      await worker.until(() => worker.lines(/lost "Simulated device 2/).length === count);
    }
  });
}
