/** The word that nobody watched, from the whole worker on a clock of the test's. */
import assert from "node:assert/strict";
import { weekdayAndTime } from "../../src/fleet/wording.ts";
import { aboutGaps } from "../../src/notify/own_messages.ts";
import { farm, titles } from "../simulation/farm.js";
import { DAY, HOUR, MINUTE, type World } from "../simulation/world.js";
import { tempDir } from "../support/process.js";

const NINE_HOURS = "Nothing was watched for about 9 h";

function story(title: string, play: (world: World) => Promise<void>, settings = {}) {
  Deno.test(title, async (t) => {
    for (const registry of ["file", "server"]) {
      await t.step(`on a ${registry}`, async () => {
        using dir = registry === "file" ? tempDir() : undefined;
        await using world = await farm(settings, ["Barn", "Cellar"], dir?.path);
        await play(world);
      });
    }
  });
}

/** Time passes at once, since nothing runs. */
async function off(world: World, ms: number, how: string, clock = "right") {
  await world.end(0, how);
  world.now += ms;
  await world.boot(0, clock);
  await world.run(3 * MINUTE);
}

for (const [how, words] of [["kill", /not stopped: it lost power/], ["stop", /had been stopped/]]) {
  story(`nine hours after a ${how} are told once, with their times`, async (world) => {
    const from = world.now;
    await off(world, 9 * HOUR, how as string);
    await off(world, MINUTE, "kill");
    assert.deepEqual(titles(world), [NINE_HOURS]);
    const [{ message, at }] = world.promises.messages;
    assert.match(message, words as RegExp);
    assert.ok(message.includes(`to ${weekdayAndTime(from + 9 * HOUR, from)}.`), message);
    assert.ok(at - from - 9 * HOUR <= 15_000);
    assert.doesNotMatch(message, /jumped/);
  });
}

for (const clock of ["as it was last saved", "as it was at the stop", "1970"]) {
  story(`a gap shows when a clock is set that was ${clock}`, async (world) => {
    await off(world, 9 * HOUR, "kill", clock);
    if (world.folder) assert.deepEqual(titles(world), []);
    world.step(0, "right");
    await world.run(MINUTE);
    assert.deepEqual(titles(world), [NINE_HOURS]);
    const [{ message }] = world.promises.messages;
    assert.match(message, /it lost power/);
    assert.equal(/a clock that has just jumped/.test(message), !!world.folder);
  });
}

story("a gap is told after a worker whose clock was a day ahead", async (world) => {
  await off(world, MINUTE, "stop", "a day ahead");
  await off(world, MINUTE, "stop");
  await world.run(HOUR);
  world.promises.messages.length = 0;
  await off(world, 9 * HOUR, "stop");
  await world.run(HOUR);
  assert.deepEqual(titles(world), [NINE_HOURS]);
});

story("a short restart is no gap, whenever a fleet of daily devices is killed", async (world) => {
  for (const n of [0, 1]) world.die(n);
  for (const minutes of [14 * 60 + 29, 59, 61]) {
    await world.run(minutes * MINUTE);
    await off(world, 13 * MINUTE, "kill");
  }
  assert.deepEqual(titles(world), []);
}, { LOST_AFTER: "25h" });

story("45 minutes are told", async (world) => {
  await off(world, 45 * MINUTE, "stop");
  assert.match(titles(world).join(), /^Nothing was watched for about 4[56] min$/);
});

for (const part of ["broker", "database"]) {
  const outage = [`The ${part} is down`, `The ${part} is back`];

  story(`an outage of the ${part} is not told twice, and the next gap is told`, async (world) => {
    await world.away(part, HOUR);
    await world.run(3 * MINUTE);
    assert.deepEqual(titles(world), outage);
    await off(world, 9 * HOUR, "kill");
    assert.deepEqual(titles(world), [...outage, NINE_HOURS]);
  });

  story(`an outage of the ${part} of which nobody could be told is a gap`, async (world) => {
    world.answer("refuses");
    await world.away(part, HOUR);
    world.answer("takes it");
    await world.run(10 * MINUTE);
    assert.deepEqual(titles(world), ["Nothing was watched for about 1 h"]);
    assert.match(world.promises.messages[0].message, /the worker ran/);
  });
}

story("an outage that ends with a restart is not told twice", async (world) => {
  await world.curedByRestart(HOUR);
  await world.replacedInOutage(HOUR);
  await world.run(5 * MINUTE);
  assert.deepEqual(titles(world).filter((title: string) => title.startsWith("Nothing")), []);
});

story("a broker that comes late after a power cut does not hide that", async (world) => {
  await world.end(0, "kill");
  world.now += 9 * HOUR;
  world.broker.isUp = false;
  await world.boot(0, "right");
  await world.away("broker", 7 * MINUTE);
  await world.run(5 * MINUTE);
  assert.deepEqual(titles(world), ["The broker is down", "The broker is back", NINE_HOURS]);
});

for (const command of ["restore", "copy"] as const) {
  story(`the time before a ${command} is no gap`, async (world) => {
    await world.backup();
    await world.end(0, "stop");
    world.now += DAY;
    await world[command]();
    await off(world, 0, "stop");
    assert.deepEqual(titles(world), []);
  });
}

story("gaps from before NOTIFY_URL was set are not told", async (world) => {
  await world.change("NOTIFY_URL", "");
  world.promises.ownAlarms.check = () => {};
  await world.run(MINUTE);
  await off(world, 9 * HOUR, "stop");
  await world.change("NOTIFY_URL", "http://second.invalid/");
  await world.run(5 * MINUTE);
  assert.deepEqual(titles(world), []);
});

Deno.test("many gaps make one short message, and an old one has its date", () => {
  const gaps = Array.from({ length: 400 }, (_, n) => {
    const from = new Date(2026, 5, 1 + 2 * n, 22, 10).getTime();
    return { from, to: from + 9 * HOUR, ending: "crash" as const, afterJump: true };
  });
  const { message, devices } = aboutGaps(gaps, false);
  assert.ok(message.length < 2000);
  assert.match(message, /^Nothing was watched for about 9 h, from \w+ 22:10 to \w+ 07:10\./);
  assert.match(message, /from \w+ \d+ \w+ 22:10 [^]*There were 395 more/);
  assert.deepEqual(devices, []);
});

story(
  "pings stop once a notification has waited for five minutes, across a restart",
  async (world) => {
    const { ownAlarms } = world.promises;
    world.answer("refuses");
    await world.run(HOUR);
    world.die(0);
    await world.run(14 * MINUTE);
    assert.ok(world.now - ownAlarms.pingedAt <= 30_000);
    await world.run(8 * MINUTE);
    const stoppedAt = ownAlarms.pingedAt;
    await off(world, 0, "kill");
    assert.equal(ownAlarms.pingedAt, stoppedAt);
    world.answer("takes it");
    await world.run(6 * MINUTE);
    assert.ok(world.now - ownAlarms.pingedAt <= 30_000);
  },
);
