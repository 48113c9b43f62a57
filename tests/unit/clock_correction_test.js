/** What becomes of the times that a worker writes under a wrong clock. */
import assert from "node:assert/strict";
import { everything, idOf } from "../support/devices.js";
import { DAY, HOUR, MINUTE, SECOND, World } from "../simulation/world.js";

/** Device 4 announces once and is lost, and device 2 goes on beating, while `meanwhile` happens. */
async function timesAfter(clock, meanwhile, settings) {
  await using world = await World.start(undefined, settings);
  for (const n of [2, 3]) world.die(n);
  await world.run(10 * MINUTE);
  world.die(0);
  await world.boot(0, clock, "stop");
  world.heal(3);
  await world.run(30 * SECOND);
  world.die(3);
  await world.run(2 * MINUTE);
  await meanwhile(world);
  await world.run(10 * SECOND);
  await world.end(0, "stop");
  const times = (await everything(world.store)).map(({ details, presence, history }) => [
    details.id,
    [presence.first_seen, presence.last_seen, ...history.map(({ time }) => time)],
  ]);
  return { now: world.now, ...Object.fromEntries(times) };
}

const sync = (world) => world.step(0, "right");

for (const clock of ["1970", "an hour behind", "as at the last boot", "as it was last saved"]) {
  Deno.test(`after a boot with the clock ${clock}, a time server puts the times right`, async () => {
    for (const settings of [{}, { LAST_SEEN_EVERY: "1h" }]) {
      assert.deepEqual(
        await timesAfter(clock, sync, settings),
        await timesAfter("right", sync, settings),
      );
    }
  });
}

Deno.test("a clock may be set in two steps", async () => {
  const inTwoSteps = async (world) => {
    world.step(0, "an hour behind");
    await world.run(MINUTE);
    sync(world);
  };
  assert.deepEqual(
    await timesAfter("1970", inTwoSteps),
    await timesAfter("right", (world) => world.run(MINUTE)),
  );
});

Deno.test("a clock that was right and jumps, as after a sleep, changes no earlier time", async () => {
  const [jumped, steady] = [
    await timesAfter("right", (world) => world.step(0, "a day ahead")),
    await timesAfter("right", sync),
  ];
  assert.deepEqual(jumped[idOf(4)], steady[idOf(4)]);
});

Deno.test("a clock that is set while no worker runs leaves nothing in 1970", async () => {
  const steady = await timesAfter("right", (world) => world.boot(0, "right", "stop"));
  const late = await timesAfter("1970", async (world) => {
    await world.end(0, "stop");
    await world.run(HOUR);
    await world.boot(0, "right");
  });
  assert.deepEqual(late[idOf(4)], steady[idOf(4)].map((time) => time + HOUR));
});

Deno.test("the times that another worker has written stay as they are", async () => {
  await using world = await World.start();
  await world.run(2 * MINUTE);
  await world.boot(1, "a day ahead");
  await world.run(MINUTE);
  await world.boot(0, "right", "stop");
  world.die(0);
  await world.run(4 * MINUTE);
  await world.end(0, "stop");
  await world.boot(0, "an hour behind");
  const before = (await world.store.history([idOf(1)])).get(idOf(1));
  await world.run(MINUTE);
  world.machines[0].offset = 2 * DAY;
  await world.run(10 * SECOND);
  assert.equal(before.length, 2);
  assert.deepEqual((await world.store.history([idOf(1)])).get(idOf(1)), before);
});
