/** A fleet goes from 0.5.0 to this release, back by the manual, and forward again. */
import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { device, fleet, idOf, range } from "../support/devices.js";
import { heartbeats } from "../support/heartbeats.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { tempDir } from "../support/process.js";
import { receiver } from "../support/receiver.js";
import { packagedRelease } from "../support/released.js";
import { read } from "../support/shipping.js";
import { PROGRAM, Worker } from "../support/worker.js";

const [PINNED, MUTED, DEAD, HEALING, DYING, ASLEEP, BROKEN, SPARE, FIRST_TO_DIE] = range(9);
const WAY_BACK = [...read("docs/upgrading.md").matchAll(/`(DELETE FROM [^`]+)`/g)]
  .map(([, statement]) => statement);

for (const { name, database } of [shared(SQLite), shared(MariaDB), shared(Postgres)]) {
  Deno.test(`${name}: an upgrade loses nothing and tells nothing twice, also after the way back`, async () => {
    using dir = tempDir();
    const old = await packagedRelease("0.5.0", `${dir.path}/old`);
    await using broker = await Mosquitto.start();
    using hook = receiver();
    using monitor = receiver();
    const db = await database();
    const env = { MQTT_URL: broker.url, DATABASE_URL: db.url, NOTIFY_URL: hook.url };
    await using worker = await Worker.start({ ...env, NOTIFY_EVERY: "1s" }, { program: old });

    const command = async (...args: string[]) => {
      const { code, output } = await worker.cli(...args);
      assert.equal(code, 0, output);
    };
    const toldOf = (number: number) =>
      hook.told().filter((one) => one.startsWith(idOf(number))).map((one) => one.split(" ")[1]);
    const told = (number: number, ...statuses: string[]) =>
      worker.until(() => toldOf(number).join() === statuses.join());
    let nextToDie = FIRST_TO_DIE;
    /** Once a new loss has been told, so has all that was due before it. */
    const allIsTold = async () => {
      const number = nextToDie++;
      await publish(broker.url, [device(number)]);
      await worker.device(idOf(number));
      await command("set", idOf(number), "--lost-after", "1s");
      await told(number, "lost");
    };
    let waiting = 100;
    /** With a new device waiting at the broker. `between` runs while no worker does. */
    const changeTo = async (program: string[], between?: () => Promise<unknown>) => {
      assert.equal(await worker.child.stop(), 0, worker.log);
      await between?.();
      await publish(broker.url, [device(++waiting)]);
      worker.program = program;
      await worker.spawn().ready();
      await worker.device(idOf(waiting));
      await allIsTold();
    };
    const snapshot = () =>
      Array.fromAsync([PINNED, MUTED, DEAD, HEALING, DYING, ASLEEP, BROKEN], async (number) => {
        const { last_seen: _, ...view } = await worker.device(idOf(number));
        const { history } = (await worker.get(`/devices/${idOf(number)}/history`)).json;
        return { ...view, ...history.toReversed() };
      });
    /** Each field and each event that the old release showed is as it was. */
    const upgrade = async () => {
      const before = await snapshot();
      await command("backup", "before.db");
      await changeTo(PROGRAM);
      (await snapshot()).forEach((now, i) => assert.deepEqual(now, { ...now, ...before[i] }));
      assert.equal((await worker.device(idOf(PINNED))).lost_after_seconds, 900);
    };

    await publish(broker.url, [device(PINNED, { location: "Attic" }), ...fleet(7)]);
    await using beating = await heartbeats(broker.url, [PINNED, DYING, ASLEEP]);
    await worker.device(idOf(BROKEN));
    await db.sql("UPDATE discovery_devices SET first_seen = first_seen - 600000");
    await command("set", idOf(PINNED), "--name", "Porch");
    await command("set", idOf(MUTED), "--mute", "1h");
    for (const number of [MUTED, DEAD, HEALING, DYING, ASLEEP, BROKEN]) {
      await command("set", idOf(number), "--lost-after", "4s");
    }
    for (const number of [DEAD, HEALING, BROKEN]) await told(number, "lost");
    await worker.device(idOf(MUTED), "lost");

    await upgrade();
    const hour = new Date().getUTCHours();
    await command("set", idOf(ASLEEP), "--off", `${(hour + 23) % 24}:00-${(hour + 2) % 24}:00 UTC`);
    beating.alive.set(SPARE, {});
    await worker.device(idOf(SPARE));
    await command("replace", idOf(BROKEN), idOf(SPARE));
    const sheet = worker.dir.write("boards.csv", `id,location\n${idOf(PINNED)},Garden\n`);
    await command("set", "--from", sheet, "--yes");
    for (const number of [DYING, ASLEEP]) beating.alive.delete(number);
    beating.alive.set(HEALING, {});
    worker.env.PING_URL = monitor.url;
    await changeTo(PROGRAM);
    await told(HEALING, "lost", "ok");
    await told(DYING, "lost");
    await told(BROKEN, "lost", "disabled");
    assert.equal((await worker.device(idOf(ASLEEP), "lost")).expected, true);
    await worker.until(() => monitor.requests.length > 0);
    assert.deepEqual([MUTED, DEAD, ASLEEP].map(toldOf), [[], ["lost"], []]);

    await changeTo(old, async () => {
      if (name === "SQLite") return await command("restore", "before.db", "--yes");
      for (const statement of WAY_BACK) await db.sql(statement);
    });
    await upgrade();

    // 0.5.0 knows no off-times, so it has told the loss that was expected.
    assert.deepEqual(range(8).map((number) => toldOf(number).join()), [
      ...["", "", "lost", "lost,ok"],
      ...["lost", "lost", "lost,disabled", ""],
    ]);
    const [pinned, , , , , asleep] = await snapshot();
    assert.deepEqual(
      [pinned.name, pinned.location, asleep.expected],
      name === "SQLite" ? ["Porch", "Cellar", false] : ["Porch", "Garden", true],
    );
  });
}
