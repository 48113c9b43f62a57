import assert from "node:assert/strict";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { device, fleet, idOf, range } from "../support/devices.js";
import { assertHolds, assertRounds, drained, rounds } from "../support/expect.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { must, procField } from "../support/process.js";
import { failingTrigger } from "../support/triggers.js";
import { PROGRAM, Worker } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];

/** A broker, a new database and a ready worker. */
async function rig(holder, settings = UNLIMITED) {
  const stack = new AsyncDisposableStack();
  const broker = stack.use(await Mosquitto.start(settings));
  const db = await holder.database();
  const worker = stack.use(new Worker({ MQTT_URL: broker.url, DATABASE_URL: db.url }));
  await worker.ready();
  const send = (messages) => publish(broker.url, messages);
  const drain = () => drained(worker, send);
  return Object.assign(stack, { broker, db, worker, send, drain, server: holder.server });
}

async function assertOneOutage(worker) {
  await worker.ready();
  await worker.logged(/database is back/);
  assert.equal(worker.lines(/is down/).length, 1, worker.lines(/is down/).join("\n"));
  assert.ok(await worker.metric("lambdaiot_retries_total") < 30, "it backs off");
}

Deno.test("10,000 devices at once through a stock Mosquitto are all stored in MariaDB", async () => {
  await using it = await rig(mariadb, "");
  await it.send(fleet(10_000));
  await it.worker.counted("created", 10_000);
  await assertHolds(it.db.url, fleet(10_000));
});

for (const holder of [mariadb, postgres]) {
  const test = (title, run) =>
    Deno.test(`${holder.name}: ${title}`, async () => {
      await using it = await rig(holder);
      await run(it);
    });

  test("kill -9 of the worker in mid-storm", async ({ worker, db, send, drain }) => {
    const sending = send(rounds(100, 40));
    await worker.counted("updated", 200);
    await worker.child.stop("SIGKILL");
    await sending;
    await worker.spawn().ready();
    await drain();
    await assertRounds(db.url, 100, 40);
  });

  test("the database is killed in mid-storm", async ({ worker, db, send, drain, server }) => {
    const storm = rounds(500, 6);
    const sending = send(storm.slice(0, -1));
    await worker.counted("created", 1);
    await server.kill();
    try {
      await sending;
      await send(storm.slice(-1));
      await worker.down("database");
      await worker.until(async () => await worker.metric("lambdaiot_retries_total") >= 5);
    } finally {
      await server.start();
    }
    await drain();
    await assertRounds(db.url, 500, 6);
    await assertOneOutage(worker);
  });

  test("the database is frozen past the deadline", async ({ worker, db, send, drain, server }) => {
    await server.signal("SIGSTOP");
    try {
      await send(rounds(100, 3));
      await worker.down("database");
      assert.equal((await worker.get("/healthz")).status, 200);
      assert.match((await worker.get("/")).text, /Database down/);
      await worker.until(async () => await worker.metric("lambdaiot_retries_total") >= 1);
      assert.equal(await worker.metric("lambdaiot_backlog_messages"), 300);
    } finally {
      await server.signal("SIGCONT");
    }
    await drain();
    await assertRounds(db.url, 100, 3);
    await assertOneOutage(worker);
  });

  test("dropped idle connections are no outage", async ({ worker, db, send, server }) => {
    for (const n of range(3)) {
      assert.ok(await server.dropConnections(db.name) > 0);
      await send([device(n)]);
      await worker.device(idOf(n));
    }
    assert.deepEqual(worker.lines(/is down/), []);
  });

  test("the database is absent when the worker starts", async ({ worker, db, send, drain, server }) => {
    await worker.child.stop();
    await server.kill();
    try {
      await worker.spawn().down("broker,database");
      await send(rounds(50, 2));
    } finally {
      await server.start();
    }
    await drain();
    await assertRounds(db.url, 50, 2);
    await assertOneOutage(worker);
  });

  test("a stop does not wait for a database that is frozen at the start", async ({ worker, server }) => {
    await worker.child.stop();
    await server.signal("SIGSTOP");
    try {
      await worker.spawn().logged(/status page/);
      assert.equal(await worker.child.stop(), 0);
      assert.deepEqual(worker.lines(/is down/), [], "it ended before the first attempt's deadline");
    } finally {
      await server.signal("SIGCONT");
    }
  });

  Deno.test(`${holder.name}: errors that are not the message's fault cost no message`, async () => {
    const { server } = holder;
    await using broker = await Mosquitto.start();
    const db = await holder.database();
    await assertHolds(db.url, []);
    await server.createUser("limited", "pw");
    await server.grant("limited", db.name);
    const env = { MQTT_URL: broker.url, DATABASE_URL: server.url(db.name, "limited:pw") };
    await using worker = await Worker.start(env);

    const readOnly = (on) =>
      holder === mariadb
        ? `SET GLOBAL read_only = ${on}`
        : `ALTER ROLE limited SET default_transaction_read_only = ${on}`;
    const right = holder === mariadb ? `INSERT ON ${db.name}.*` : "INSERT ON devices";
    const user = holder === mariadb ? "limited@localhost" : "limited";
    const faults = [
      [/read.only/, readOnly("ON"), readOnly("OFF")],
      [
        /sensors.* (doesn't|does not) exist/,
        "ALTER TABLE sensors RENAME TO away",
        "ALTER TABLE away RENAME TO sensors",
      ],
      [/denied/, `REVOKE ${right} FROM ${user}`, `GRANT ${right} TO ${user}`],
      [/broken for all/, ...failingTrigger(holder, "INSERT", "TRUE", "broken for all")],
      [
        /owner/,
        "ALTER TABLE actors ADD owner INT NOT NULL DEFAULT 0; ALTER TABLE actors ALTER owner DROP DEFAULT",
        "ALTER TABLE actors DROP owner",
      ],
    ];
    for (const [i, [cause, breakIt, mendIt]] of faults.entries()) {
      await db.sql(breakIt);
      await server.dropConnections(db.name);
      await publish(broker.url, [device(i + 1)]);
      await worker.logged(new RegExp(`database is down.*${cause.source}`));
      await worker.down("database");
      await db.sql(mendIt);
      await server.dropConnections(db.name);
      await worker.counted("created", i + 1);
      await worker.ready();
    }
    assert.equal(await worker.count("rejected"), 0);
    await assertHolds(db.url, fleet(faults.length));
  });
}

for (const sessions of ["with", "without"]) {
  Deno.test(`the broker restarts ${sessions} its sessions while a backlog waits`, async () => {
    const settings = ({ dir }) =>
      `${UNLIMITED}\npersistence ${sessions === "with"}\npersistence_location ${dir.path}/`;
    await using it = await rig(mariadb, settings);
    const { worker, broker, server, db } = it;
    const storm = rounds(400, 4);
    await server.signal("SIGSTOP");
    try {
      await it.send(storm.slice(0, 1200));
      await worker.until(async () => await worker.metric("lambdaiot_backlog_messages") === 1200);
      await broker.stop();
      await broker.start();
      await worker.logged(/broker is back/);
      await it.send(storm.slice(1200));
    } finally {
      await server.signal("SIGCONT");
    }
    await it.drain();
    await assertRounds(db.url, 400, 4);
    assert.deepEqual([await worker.count("updated"), await worker.count("unchanged")], [1200, 0]);
  });
}

Deno.test("a ping reply stuck behind a long queue does not end the connection", async () => {
  // The broker's shortest keep-alive, which runs out after 15 s, long before all this is stored.
  await using it = await rig(mariadb, `${UNLIMITED}\nmax_keepalive 10`);
  await it.db.sql("CREATE TRIGGER slow BEFORE INSERT ON devices FOR EACH ROW DO SLEEP(0.025)");
  const padding = "x".repeat(250_000);
  await it.send(range(800).values().map((n) => ({ ...device(n), padding })));
  await it.worker.counted("created", 800);
  assert.deepEqual(it.worker.lines(/is down/), []);
});

Deno.test("SQLite: a full disk costs no message", async () => {
  await using broker = await Mosquitto.start();
  // A limit on file size makes writes fail as a full disk would, and can be lifted again.
  const program = ["bash", "-c", 'trap "" XFSZ; exec "$@"', "bash", ...PROGRAM];
  await using worker = await Worker.start({ MQTT_URL: broker.url }, { program });
  const limit = (bytes) =>
    must(["prlimit", `--pid=${worker.child.process.pid}`, `--fsize=${bytes}:`]);
  await limit(200_000);
  await publish(broker.url, fleet(1000));
  await worker.down("database");
  await limit("unlimited");
  await worker.counted("created", 1000);
  await assertHolds(worker.fileUrl, fleet(1000));
  await assertOneOutage(worker);
});

for (const kind of ["Mosquitto", "the embedded broker"]) {
  Deno.test(`400 MB through ${kind} during an outage stays under 256 MiB, and none is lost`, async () => {
    await using broker = await Mosquitto.start();
    const db = await mariadb.database();
    const env = { DATABASE_URL: db.url, ...kind === "Mosquitto" && { MQTT_URL: broker.url } };
    await using worker = await Worker.start(env);
    const padding = "x".repeat(250_000);
    const flood = range(1600).values().map((n) => ({ ...device(n), padding }));
    await mariadb.server.signal("SIGSTOP");
    const sending = publish(worker.brokerUrl, flood, { window: 200 });
    try {
      await worker.until(async () => await worker.metric("lambdaiot_backlog_bytes") >= 2 ** 24);
      await (kind === "Mosquitto" ? sending : worker.logged(/database is down/));
      assert.ok(await worker.metric("lambdaiot_backlog_bytes") < 2 ** 24 + 2 ** 21);
    } finally {
      await mariadb.server.signal("SIGCONT");
    }
    await sending;
    await worker.counted("created", 1600);
    await assertHolds(db.url, fleet(1600));
    const peakKiB = await procField(worker.child.process.pid, "status", "VmHWM");
    assert.ok(peakKiB < 256 * 1024, `the peak was ${peakKiB} KiB`);
    assert.deepEqual(worker.lines(/broker is down/), []);
  });
}
