/** The shortcut for known bytes changes no result, whatever other programs do to the rows. */
import assert from "node:assert/strict";
import fc from "fast-check";
import { forget } from "../../src/fleet/admin.ts";
import { Intake } from "../../src/intake/intake.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { Condition } from "../../src/lib/condition.ts";
import { addDifference, noWrites } from "../../src/registry/writes.ts";
import { device, editOne, everything, idOf, range, withPayload } from "../support/devices.js";

const ids = range(2).map(idOf);

const MESSAGES = [
  (n) => device(n, { name: "Other" }),
  (n) => ({ ...device(n), actors: null }),
  (n) => ({ ...device(n), mac_address: "02:00:00:00:00:ff" }),
  (n) => ({ ...device(n), sensors: device(3 - n).sensors }),
  (n) => ({ ...device(n), device: { ...device(n).device, id: idOf(9) } }),
  (n) => device(n, { status_id: 9 }),
];

/** Each changes a copy of the device, which is then written as another program would. */
const EDITS = [
  ({ details }) => details.name = details.name.toUpperCase(),
  ({ details }) => details.location += " ",
  ({ details: d }) => [d.name, d.description] = [d.description, d.name],
  ({ details: d }) => [d.name, d.description] = [d.name + d.description[0], d.description.slice(1)],
  ({ details }) => details.status_id = 3,
  ({ sensors: [a, b] }) => b && ([a.name, b.name] = [b.name, a.name]),
  ({ sensors: [a] }) => a && (a.type = a.type.toLowerCase()),
  ({ actors: [a] }) => a && (a.data_type_id = 3 - a.data_type_id),
  ({ actors }) => actors.pop(),
  (one) => [one.sensors, one.actors] = [one.actors, one.sensors],
];

const number = fc.constantFrom(1, 2);
const pick = (list) => fc.tuple(fc.constantFrom(...list), number);
const message = fc.oneof(
  { arbitrary: number.map((n) => device(n)), weight: 8 },
  pick(MESSAGES).map(([make, n]) => make(n)),
);
const round = fc.record({
  messages: fc.array(message, { minLength: 1, maxLength: 4 }),
  edit: fc.option(pick([...EDITS, "pin", "forget"]), { freq: 2 }),
});

async function edit(store, [change, n]) {
  if (change === "pin") return editOne(store, idOf(n), { name: "Mine" });
  if (change === "forget") return forget(store, [idOf(n)]);
  await store.transaction(async (tx) => {
    const stored = (await tx.load([idOf(n)])).get(idOf(n));
    if (!stored.details) return;
    const [wanted, writes] = [structuredClone(stored), noWrites()];
    for (const list of [wanted.sensors, wanted.actors]) list.sort((a, b) => a.id < b.id ? -1 : 1);
    change(wanted);
    addDifference(writes, stored, wanted);
    await tx.write(writes);
  }).catch((error) => assert.match(error.message, /unique|duplicate/i));
}

/** All that can be seen after each round, but for times. */
async function play(store, rounds, shortcut, hits) {
  await forget(store, [...ids, idOf(9)]);
  const database = new Condition("the database");
  database.ok("test");
  const [seen, outcomes] = [[], []];
  const observer = {
    settled: (_, { outcome }) => outcomes.push(outcome),
    unchanged: () => (hits.push(shortcut), outcomes.push("unchanged")),
    committed() {},
  };
  const port = {
    transaction: (work) => store.transaction(work),
    claims: (ids) => store.claims(ids),
    digestOf: shortcut ? store.digestOf : () => undefined,
  };
  const intake = new Intake({
    clock: systemClock,
    crew: { stamp: () => 1 },
    store: port,
    database,
    observer,
    idPolicy: "warn",
  });
  intake.start();
  for (const { messages, edit: change } of [{ messages: [device(1), device(2)] }, ...rounds]) {
    if (change) await edit(store, change);
    for (const one of messages) intake.push({ ...withPayload(one), settle() {} });
    await intake.idle();
    seen.push(outcomes.splice(0).sort(), (await store.devices({})).map(({ notes }) => notes));
  }
  // The order of changes follows that of the rows, which Postgres does not keep.
  const timeless = (key, value) =>
    key === "changes"
      ? value.map((one) => JSON.stringify(one)).sort()
      : /^(time|\w+_seen)$/.test(key)
      ? undefined
      : value;
  return JSON.stringify([seen, await everything(store)], timeless);
}

export async function checkKnownBytes(store) {
  const hits = [];
  const plain = { messages: [device(1)] };
  const property = fc.asyncProperty(
    fc.array(round, { minLength: 2, maxLength: 6 }),
    async (rounds) => {
      assert.equal(await play(store, rounds, true, hits), await play(store, rounds, false, hits));
    },
  );
  const examples = EDITS.map((change) => [[{ ...plain, edit: [change, 1] }]]);
  await fc.assert(property, { seed: 20261219, numRuns: 30, examples });
  assert.ok(hits.length > 25 && hits.every(Boolean), `the shortcut was taken ${hits.length} times`);
}
