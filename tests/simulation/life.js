/** A gateway's life, in which everything can happen in any order. A failure is a list of steps. */
import assert from "node:assert/strict";
import fc from "fast-check";
import { tempDir } from "../support/process.js";
import { OFF } from "./off_times.js";
import { CLOCKS, HOUR, LOCATIONS, MINUTE, RECEIVERS, SECOND, World } from "./world.js";

const oneOf = fc.constantFrom;
const someDevice = fc.nat(LOCATIONS.length - 1);
const machine = oneOf(0, 0, 0, 1, 1);
const clock = oneOf(...Object.keys(CLOCKS));
const length = oneOf(5, 20, 60, 110, 330).map((seconds) => seconds * SECOND);

/** Each is a method of the world, with its weight and its arguments. */
const STEPS = {
  run: [12, fc.oneof({ weight: 12, arbitrary: length }, fc.constant(1000 * SECOND))],
  die: [4, someDevice],
  heal: [3, someDevice],
  power: [3, oneOf("Barn", "Barn", "Cellar"), fc.boolean()],
  dropOut: [1, someDevice],
  timeSwitch: [4, someDevice],
  garble: [1, fc.boolean()],
  switchOff: [
    1,
    oneOf(10 * MINUTE, 50 * MINUTE),
    oneOf("stop", "kill"),
    fc.oneof(oneOf("right"), clock),
  ],
  end: [2, machine, oneOf("stop", "kill")],
  boot: [5, machine, clock, oneOf("stop", "kill")],
  step: [2, machine, clock],
  freeze: [1, machine, length],
  away: [2, oneOf("broker", "database", "quorum"), length],
  cutOff: [2, machine, length],
  keepShares: [2, oneOf(true, true, false)],
  retire: [1, oneOf(1)],
  readFromThePast: [1, length],
  flash: [2, someDevice],
  curedByRestart: [1, length],
  replacedInOutage: [1, length],
  keepQueue: [2],
  congest: [1, length],
  answer: [2, oneOf("takes it", ...Object.keys(RECEIVERS))],
  edit: [
    3,
    someDevice,
    oneOf(
      ...[25 * HOUR, 60 * SECOND, -1, null].map((lost_after) => ({ lost_after })),
      ...[2 * MINUTE, HOUR, null].map((mute) => ({ mute })),
      ...[OFF, null].map((off) => ({ off })),
      ...[true, false].map((disabled) => ({ disabled })),
    ),
  ],
  forget: [1, someDevice],
  backup: [2],
  restore: [2],
  copy: [1],
};

const SETTINGS = {
  NOTIFY_URL: ["http://first.invalid/", "http://second.invalid/"],
  NOTIFY_EVERY: ["10s", "300s"],
  NOTIFY_CALM: ["true", "false"],
  NOTIFY_REMIND: ["", "200s"],
  LOST_AFTER: ["100s", "150s", "auto", ""],
  LAST_SEEN_EVERY: ["", "20s", "1h"],
};

const step = fc.oneof(
  ...Object.entries(STEPS).map(([name, [weight, ...args]]) => (
    { weight, arbitrary: fc.tuple(fc.constant(name), ...args) }
  )),
  ...Object.entries(SETTINGS).map(([name, values]) =>
    fc.tuple(fc.constant("change"), fc.constant(name), oneOf(...values))
  ),
);

/** Throws if a promise is broken. Gives the kinds of thing that happened. */
export async function play(registry, steps, settings = {}) {
  using dir = registry === "file" ? tempDir() : undefined;
  await using world = await World.start(dir?.path, settings);
  await world.run(35 * SECOND);
  for (const [name, ...args] of steps) await world[name](...args);

  world.answer("takes it");
  if (!world.machines[0].life) await world.boot(0, "right");
  world.retire(1);
  const { promises } = world;
  const everyMs = parseInt(world.settings.NOTIFY_EVERY) * SECOND;
  await world.run(Math.max(promises.receiver.retryBy(false) - world.now, 0) + everyMs + 3 * MINUTE);
  await healEverything(world, 3 * HOUR + 2 * everyMs);
  return promises.seen;
}

/** The last act. Every device must then be ok and watched, and the receiver must know that. */
async function healEverything(world, withinMs) {
  for (const n of world.devices.keys()) {
    world.heal(n);
    await world.edit(n, { lost_after: null });
  }
  const giveUp = world.now + withinMs;
  do await world.run(MINUTE); while (
    (await world.promises.unhealed()).length && world.now < giveUp
  );
  assert.deepEqual(await world.promises.unhealed(), []);
}

/** Without `shrinks`, a failure is reported as it was found, which is much quicker. */
export async function simulate({ seed, runs, shrinks = false }) {
  const seen = new Set();
  const property = fc.asyncProperty(
    oneOf("file", "server"),
    fc.array(step, { minLength: 1, maxLength: 40, size: "max" }),
    fc.record({
      LAST_SEEN_EVERY: oneOf(...SETTINGS.LAST_SEEN_EVERY),
      NOTIFY_CALM: oneOf(...SETTINGS.NOTIFY_CALM),
      NOTIFY_REMIND: oneOf(...SETTINGS.NOTIFY_REMIND),
      LOST_AFTER: oneOf("100s", "100s", "auto", ""),
    }),
    async (...args) => {
      for (const kind of await play(...args)) seen.add(kind);
    },
  );
  await fc.assert(property, {
    seed,
    numRuns: runs,
    endOnFailure: !shrinks,
    includeErrorInReport: true,
  });
  return seen;
}
