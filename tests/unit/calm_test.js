/** What a person gets to read, from the whole worker on a clock of the test's. */
import assert from "node:assert/strict";
import { filterFor } from "../../src/fleet/selection.ts";
import { viewsOf } from "../../src/fleet/view.ts";
import { weeksOf } from "../../src/http/page/strip.ts";
import { farm, titles } from "../simulation/farm.js";
import { DAY, HOUR, MINUTE, SECOND } from "../simulation/world.js";
import { idOf, range } from "../support/devices.js";

/** A message leaves within 15 seconds of being due. */
function assertWasDue({ promises, now }, index, agoMs) {
  const lateMs = promises.messages[index].at - (now - agoMs);
  assert.ok(lateMs >= 0 && lateMs <= 15 * SECOND, `message ${index} is ${lateMs} ms late`);
}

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

Deno.test("losses that wait for their location go once all are lost or heard, and hold up no other", async () => {
  await using world = await farm();
  world.power("Barn", false);
  world.die(12);
  await world.run(13.5 * MINUTE);
  assert.deepEqual(titles(world), ["Barn is silent", "D13 is lost"]);
  world.heal(7);
  await world.run(1.5 * MINUTE);
  assert.equal(titles(world).length, 2);
  await world.run(MINUTE);
  assert.match(world.promises.messages[2].message, /11 of 12 lost; D8 is still heard/);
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

Deno.test("a location is not silent while any device there is heard, even one with no timeout", async () => {
  await using world = await farm({});
  await world.edit(0, { lost_after: -1 });
  await world.edit(1, { disabled: true });
  world.power("Barn", false);
  world.heal(0);
  await world.run(20 * MINUTE);
  assert.ok(titles(world).length > 0);
  for (const { message } of world.promises.messages) assert.doesNotMatch(message, /silent/);
});

Deno.test("a daily device that is not yet due keeps no location from being silent", async () => {
  await using world = await farm();
  await world.edit(0, { lost_after: 25 * HOUR });
  world.power("Barn", false);
  await world.run(16 * MINUTE);
  assert.deepEqual(titles(world), ["Barn is silent", "Barn is silent"]);
  assert.match(world.promises.messages[1].message, /11 of 12 lost, and nothing from the other one/);
});

async function cut(world, locations, ms, spared = []) {
  for (const location of locations) world.power(location, false);
  await world.run(ms);
  for (const location of locations) world.power(location, true);
  for (const n of spared) world.die(n);
  await world.run(15 * MINUTE);
}

Deno.test("each power cut makes three messages, and makes no device unsteady", async () => {
  await using world = await farm();
  for (const minutes of [20, 20, 20, 65]) await cut(world, ["Barn"], minutes * MINUTE);
  const outage = ["Barn is silent", "Barn is silent", "12 devices in Barn are back"];
  assert.deepEqual(titles(world), [outage, outage, outage, outage].flat());
  assert.match(world.promises.messages[2].message, /In all, none of 14 is lost/);
  assert.deepEqual(await found(world, "unsteady"), []);
});

Deno.test("returns wait half a timeout for a device that went down with them, and then name it", async () => {
  await using world = await farm();
  await cut(world, ["Barn"], HOUR, [4]);
  assert.deepEqual(titles(world).slice(2), ["11 devices in Barn are back, D5 is still lost"]);
  assert.match(
    world.promises.messages[2].message,
    /Barn:\n• D5: still lost, last seen 1 h 11 min ago/,
  );
  assertWasDue(world, 2, 7 * MINUTE);

  // It is no word of the next outage, and no part of it.
  await world.run(HOUR);
  await cut(world, ["Barn"], HOUR, [4]);
  assert.equal(titles(world).length, 6);
  assertWasDue(world, 3, 64 * MINUTE);
  assertWasDue(world, 5, 10 * MINUTE);
});

Deno.test("a dead router makes three messages, across a restart, and they point to the network", async () => {
  const locations = ["Barn", "Cellar", "Yard", "House", ""];
  await using world = await farm(undefined, range(30).map((n) => locations[n % 5]));
  for (const location of locations) world.power(location, false);
  await world.run(HOUR);
  await world.boot(0, "right", "kill");
  await cut(world, locations, HOUR);
  assert.deepEqual(titles(world), [
    "No device is heard",
    "No device is heard",
    "30 devices are back",
  ]);
  assert.match(world.promises.messages[0].message, /on lambdaiot.discovery for 11 min.*the router/);
});

Deno.test("the loss of an unsteady device is told at once, after its all-clear too", async () => {
  await using world = await farm();
  for (const _ of range(3)) await cut(world, ["Cellar"], 25 * MINUTE);
  assert.deepEqual(await found(world, "unsteady"), [idOf(13)]);
  await world.run(HOUR);
  assert.equal(titles(world).at(-1), "D13 is back");
  world.die(12);
  await world.run(16 * MINUTE);
  assert.equal(titles(world).at(-1), "D13 is lost");
});

Deno.test("each lost device is reminded of in its own time, and those nearly due go together", async () => {
  await using world = await farm({ NOTIFY_CALM: "true", NOTIFY_REMIND: "4h" });
  world.die(0);
  await world.run(30 * MINUTE);
  world.die(1);
  for (const _ of range(3)) {
    await cut(world, ["Cellar"], 25 * MINUTE);
    await world.run(2 * HOUR);
    await world.boot(0, "right", "stop");
  }
  const [{ at: start }] = world.promises.messages;
  const reminders = world.promises.messages.filter(({ title }) => title.endsWith("still lost"));
  assert.deepEqual(
    reminders.map(({ title, at }) => [title, Math.round((at - start) / MINUTE) / 60]),
    [
      ["D1 and D2 are still lost", 4],
      ["D1 and D2 are still lost", 8],
    ],
  );
});

async function found(world, status) {
  const source = { store: world.store, clock: world.clock };
  return (await world.store.find(await filterFor(source, { status }))).map(({ id }) => id);
}

Deno.test("the filter for muted devices finds them until their mute ends", async () => {
  await using world = await farm();
  await world.edit(0, { mute: MINUTE, name: '"mute":' });
  await world.edit(1, { mute: HOUR });
  await world.run(2 * MINUTE);
  assert.deepEqual(await found(world, "muted"), [idOf(2)]);
});

/** The first device's week, as its page would draw it, to ten minutes. */
async function week(world) {
  const { source } = world.lives[0].parts;
  const views = await Array.fromAsync(viewsOf(source, [{ id: idOf(1) }]));
  return (await weeksOf(source, views)).get(idOf(1)).slice(1)
    .map(({ status, from, to }) => `${status} ${10 * Math.round((to - from) / MINUTE / 10)}`);
}

Deno.test("the strip has no record of a time in which no worker listened", async () => {
  await using world = await farm({});
  await world.run(50 * MINUTE);
  await world.end(0, "kill");
  await world.run(2 * HOUR);
  await world.boot(0, "as it was last saved");
  await world.run(2 * MINUTE);
  world.step(0, "right");
  await world.run(58 * MINUTE);
  await world.boot(0, "right", "kill");
  await world.away("broker", 10 * MINUTE);
  await world.run(10 * MINUTE);
  await world.away("broker", 30 * MINUTE);
  await world.run(10 * MINUTE);
  const expected = ["ok 60", "no record 120", "ok 80", "no record 30", "ok 10"];
  assert.deepEqual(await week(world), expected);
  await world.copy();
  assert.deepEqual(await week(world), expected);

  await world.end(0, "stop");
  world.now += 8 * DAY;
  await world.boot(0, "right");
  assert.deepEqual(await week(world), []);
});

Deno.test("the strip has the listening under a wrong clock, once that has been set", async () => {
  await using world = await farm({});
  await world.run(50 * MINUTE);
  await world.end(0, "stop");
  await world.run(2 * HOUR);
  await world.boot(0, "1970");
  await world.run(40 * MINUTE);
  world.step(0, "right");
  await world.run(20 * MINUTE);
  assert.deepEqual(await week(world), ["ok 60", "no record 120", "ok 60"]);
});
