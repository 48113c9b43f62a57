/** What a person gets to read, from the whole worker on a clock of the test's. */
import assert from "node:assert/strict";
import { viewsOf } from "../../src/fleet/view.ts";
import { HOUR, MINUTE, SECOND, World } from "../simulation/world.js";
import { device, range } from "../support/devices.js";

/** Twelve devices in the barn and one in the cellar, with the default timings. */
async function farm(settings = { NOTIFY_CALM: "true" }) {
  const devices = range(13).map((n) => ({
    announcement: device(n, { name: `D${n}`, location: n < 13 ? "Barn" : "Cellar" }),
    phaseMs: n % 10 * 30 * SECOND,
    isAlive: true,
  }));
  const timings = { LOST_AFTER: "900s", NOTIFY_EVERY: "60s", ...settings };
  const world = await World.start(undefined, timings, {
    devices,
    roundMs: 30 * SECOND,
    beatMs: 5 * MINUTE,
  });
  world.promises.check = () => {};
  await world.run(10 * MINUTE);
  return world;
}

const titles = ({ promises }) => promises.messages.map(({ title }) => title);

Deno.test("a location that goes down makes two messages, the first as early as without calm", async () => {
  await using calm = await farm();
  await using plain = await farm({});
  for (const world of [calm, plain]) {
    world.power("Barn", false);
    await world.run(30 * MINUTE);
  }
  const [first, second, ...more] = calm.promises.messages;
  assert.match(
    first.message,
    /Barn is silent: \d of 12 lost, and nothing from the other \d+ for 11 min/,
  );
  assert.match(second.message, /Barn is silent: all 12 lost/);
  assert.deepEqual(more, []);
  assert.equal(first.at, plain.promises.messages[0].at);
  assert.ok(titles(plain).length > 4, `${titles(plain)}`);
});

Deno.test("a device that was lost long before does not delay the first word of an outage", async () => {
  await using world = await farm();
  world.die(0);
  await world.run(HOUR);
  world.power("Barn", false);
  await world.run(12 * MINUTE);
  assert.deepEqual(titles(world), ["D1 is lost", "Barn is silent"]);
});

Deno.test("losses that wait for their location go as soon as one is heard, and hold up no other", async () => {
  await using world = await farm();
  world.power("Barn", false);
  world.die(12);
  await world.run(13.5 * MINUTE);
  assert.deepEqual(titles(world), ["Barn is silent", "D13 is lost"]);
  world.heal(7);
  await world.run(1.5 * MINUTE);
  assert.match(titles(world)[2], /^\d devices in Barn are lost$/);
});

Deno.test("losses wait for a device with a longer timeout for half their own at most", async () => {
  await using world = await farm();
  await world.edit(0, { lost_after: 2 * HOUR });
  world.die(0);
  await world.run(HOUR);
  world.power("Barn", false);
  await world.run(25 * MINUTE);
  assert.equal(titles(world).length, 2);
  const [first, second] = world.promises.messages;
  assert.match(second.message, /11 of 12 lost, and nothing from the other one for 1 h/);
  assert.ok(second.at - first.at <= 8.5 * MINUTE, `${second.at - first.at}`);
});

Deno.test("a device that keeps dropping out is called unsteady, and then waits until it is steady", async () => {
  await using world = await farm();
  for (const _ of range(8)) {
    world.die(12);
    await world.run(25 * MINUTE);
    world.heal(12);
    await world.run(10 * MINUTE);
  }
  assert.deepEqual(
    titles(world),
    ["lost", "back", "lost", "back", "lost"].map((word) => `D13 is ${word}`),
  );
  assert.match(world.promises.messages[1].message, /back, gone for 30 min/);
  assert.match(world.promises.messages[4].message, /unsteady/);
  await world.run(45 * MINUTE);
  assert.equal(titles(world).length, 5);
  await world.run(15 * MINUTE);
  assert.match(world.promises.messages[5].message, /D13: back, after dropping out 6 times/);

  const unsteadyAt = async (time) => {
    const source = { store: world.store, clock: { wall: () => time }, lostAfter: null };
    const all = await Array.fromAsync(viewsOf(source, await world.store.find({})));
    return all.filter(({ unsteady }) => unsteady).map(({ name }) => name);
  };
  assert.deepEqual(await unsteadyAt(world.now), ["D13"]);
  assert.deepEqual(await unsteadyAt(world.now + 24 * HOUR), []);
});

Deno.test("a muted loss is told when the mute ends, and the end of a told loss at once", async () => {
  await using world = await farm();
  await world.edit(12, { mute: HOUR });
  world.die(12);
  await world.run(59 * MINUTE);
  assert.deepEqual(titles(world), []);
  await world.run(2 * MINUTE);
  await world.edit(12, { mute: HOUR });
  world.heal(12);
  await world.run(6 * MINUTE);
  assert.deepEqual(titles(world), ["D13 is lost", "D13 is back"]);
  await world.boot(0, "1970");
  world.die(12);
  await world.run(20 * MINUTE);
  assert.equal(titles(world)[2], "D13 is lost");
});

Deno.test("a device that is disabled or has no timeout says nothing of its location", async () => {
  await using world = await farm({});
  await world.edit(0, { lost_after: -1 });
  await world.edit(1, { disabled: true });
  world.power("Barn", false);
  world.heal(0);
  await world.run(20 * MINUTE);
  assert.match(world.promises.messages.at(-1).message, /Barn is silent: all 10 lost/);
});
