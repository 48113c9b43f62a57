/** Boards that are meant to be off, with the whole worker on a clock of the test's. */
import assert from "node:assert/strict";
import { census } from "../../src/fleet/census.ts";
import { findDevice } from "../../src/fleet/view.ts";
import { weeksOf } from "../../src/http/page/strip.ts";
import { farm, titles } from "../simulation/farm.js";
import { HOUR, MINUTE, type World } from "../simulation/world.js";
import { idOf, range } from "../support/devices.js";
import { tempDir } from "../support/process.js";

/** The world begins at midnight. A night of two hours shows as much as one of thirteen. */
const OFF = "01:00-03:00 UTC";
const MIDNIGHT = Date.UTC(2027, 0, 1);
const until = (world: World, hours: number) => world.run(MIDNIGHT + hours * HOUR - world.now);
const ofDevices = (world: World) =>
  titles(world).filter((one: string) => !one.startsWith("Nothing"));
const minutesAt = (time: number) => Math.floor((time - MIDNIGHT) / MINUTE);
const workshop = range(3, 0);

function story(title: string, play: (world: World) => Promise<void>, settings = {}) {
  Deno.test(title, async (t) => {
    for (const registry of ["file", "server"]) {
      await t.step(`on a ${registry}`, async () => {
        using dir = registry === "file" ? tempDir() : undefined;
        const locations = ["Workshop", "Workshop", "Workshop", "House"];
        await using world = await farm({ NOTIFY_CALM: "true", ...settings }, locations, dir?.path);
        for (const n of workshop) await world.edit(n, { off: OFF });
        await play(world);
      });
    }
  });
}

async function evening(world: World) {
  await until(world, 1);
  world.power("Workshop", false);
}

async function morning(world: World) {
  await until(world, 3);
  world.power("Workshop", true);
}

async function away(world: World, from: number, to: number, clock = "right") {
  await until(world, from);
  await world.end(0, "kill");
  world.now = MIDNIGHT + to * HOUR;
  await world.boot(0, clock);
}

/** The first device's, from its loss on, with the minute at which each part ends. */
async function strip(world: World) {
  const { source } = world.lives[0].parts;
  const week = (await weeksOf(source, [(await findDevice(source, idOf(1)))!])).get(idOf(1))!;
  return week.slice(2).map(({ status, to }) => `${status} ${minutesAt(to)}`);
}

story("a night off tells nothing, and is counted apart", async (world) => {
  await evening(world);
  await until(world, 2);
  const { counts, expected } = await census(world.lives[0].parts.source);
  assert.deepEqual([counts.get(3), expected, world.fleetTopic.expected], [3, 3, 3]);
  await morning(world);
  await until(world, 4);
  assert.deepEqual(titles(world), []);
  assert.deepEqual(await strip(world), ["off 180", "ok 240"]);
});

story("a board that stays off did not wake, a timeout after the end", async (world) => {
  await evening(world);
  await morning(world);
  world.die(0);
  await until(world, 4);
  assert.deepEqual(titles(world), ["D1 did not wake"]);
  const [{ at, message }] = world.promises.messages;
  assert.ok([195, 196].includes(minutesAt(at)), `${minutesAt(at)}`);
  assert.match(message, /• D1: did not wake, last seen 2 h/);
  await world.edit(0, { off: null, mute: HOUR });
  assert.deepEqual(await strip(world), [`off ${minutesAt(at)}`, "lost 240"]);
});

story(
  "one that dies by day stays trouble all night, with no reminder in the night",
  async (world) => {
    world.die(0);
    await evening(world);
    await until(world, 2.9);
    assert.deepEqual(titles(world), ["D1 is lost"]);
    assert.deepEqual(world.fleetTopic.lost.map(({ name }: { name: string }) => name), [
      "D1",
      "D2",
      "D3",
    ]);
    await morning(world);
    world.die(0);
    await until(world, 3.5);
    assert.deepEqual(titles(world), ["D1 is lost", "D1 is still lost"]);
  },
  { NOTIFY_REMIND: "3600s" },
);

story("a loss beside those that are off is no silent fleet, and is listed first", async (world) => {
  await evening(world);
  world.die(3);
  await until(world, 2);
  assert.deepEqual(titles(world), ["D4 is lost"]);
  assert.match(
    world.promises.messages[0].message,
    /In all, 1 of 4 is lost, besides \d as expected/,
  );
  assert.equal(world.fleetTopic.lost[0].name, "D4");
});

story("a worker that is away over the evening tells nothing", async (world) => {
  await until(world, 0.5);
  world.power("Workshop", false);
  await away(world, 0.5, 2);
  await morning(world);
  await until(world, 4);
  assert.deepEqual(ofDevices(world), []);
});

story("a worker that is away over the morning gives a whole timeout", async (world) => {
  await evening(world);
  await away(world, 2, 5);
  world.heal(1);
  world.heal(2);
  await until(world, 6);
  assert.deepEqual(ofDevices(world), ["D1 did not wake"]);
  assert.ok(minutesAt(world.promises.messages.at(-1).at) >= 315);
});

story("a worker that is away for the whole day waits for the next morning", async (world) => {
  await evening(world);
  await away(world, 2, 25.5);
  await until(world, 27);
  assert.deepEqual(ofDevices(world), []);
  await until(world, 27.5);
  assert.deepEqual(ofDevices(world), ["3 devices in Workshop did not wake"]);
});

story(
  "an off-time that is set after the loss was told leaves its return to be told",
  async (world) => {
    await world.edit(0, { off: null });
    await evening(world);
    await until(world, 2);
    await world.edit(0, { off: OFF });
    await until(world, 2.5);
    assert.equal(world.fleetTopic.expected, 3);
    await morning(world);
    await until(world, 4);
    assert.deepEqual(titles(world), ["D1 is lost", "D1 is back"]);
    assert.deepEqual(await strip(world), ["lost 120", "off 180", "ok 240"]);
  },
);

story("a loss is told once its off-time is taken away", async (world) => {
  await evening(world);
  await until(world, 2);
  await world.edit(0, { off: null });
  await world.edit(1, { lost_after: 20 * MINUTE });
  await world.run(MINUTE);
  assert.deepEqual(titles(world), ["D1 is lost"]);
});

story("expected losses make no device unsteady, and teach no rhythm", async (world) => {
  await world.edit(0, { off: "01:00-02:00, 03:00-04:00, 05:00-06:00 UTC" });
  for (const hour of [1, 3, 5]) {
    await until(world, hour);
    world.die(0);
    await until(world, hour + 1);
    world.heal(0);
  }
  await until(world, 6.5);
  const device = await findDevice(world.lives[0].parts.source, idOf(1));
  assert.deepEqual([device!.unsteady, device!.lost_after_seconds], [false, 3.4 * 300]);
  assert.deepEqual(titles(world), []);
}, { LOST_AFTER: "auto" });

story("a copy and a restore in the night tell nothing", async (world) => {
  await evening(world);
  await until(world, 1.5);
  await world.backup();
  await world.copy();
  await world.restore();
  await morning(world);
  await until(world, 4);
  assert.deepEqual(titles(world), []);
  assert.equal((await findDevice(world.lives[0].parts.source, idOf(1)))!.off, OFF);
});

story("a boot in 1970 tells nothing if the clock is soon set", async (world) => {
  await evening(world);
  await away(world, 1.05, 1.1, "1970");
  await world.run(10 * MINUTE);
  world.step(0, "right");
  await morning(world);
  await until(world, 4);
  assert.deepEqual(titles(world), []);
}, { LOST_AFTER: "400s" });

story("a clock that stays wrong excuses nothing for long, but for a server's", async (world) => {
  await evening(world);
  await away(world, 2, 2.05, "1970");
  await world.run(15 * MINUTE);
  assert.equal(titles(world).length, world.folder ? 1 : 0);
});

story(
  "a loss by day that a clock a day ahead has excused is told once that is set",
  async (world) => {
    world.machines[0].offset = 25 * HOUR;
    world.hadWrongClock = true;
    world.die(0);
    await world.run(20 * MINUTE);
    world.step(0, "right");
    await world.run(3 * MINUTE);
    assert.deepEqual(ofDevices(world), ["D1 is lost"]);
  },
);
