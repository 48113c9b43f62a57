/** The same bytes are compared with the rows each time, since other programs edit those. */
import assert from "node:assert/strict";
import { Intake } from "../../src/intake/intake.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { Condition } from "../../src/lib/condition.ts";
import { addDifference, noWrites } from "../../src/registry/writes.ts";
import { contents, device, idOf, sorted, withPayload } from "../support/devices.js";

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

function edit(store, change) {
  return store.transaction(async (tx) => {
    const stored = (await tx.load([idOf(1)])).get(idOf(1));
    const [wanted, writes] = [structuredClone(stored), noWrites()];
    change(wanted);
    addDifference(writes, stored, wanted);
    await tx.write(writes);
  });
}

export async function checkOutsideEdits(store) {
  const outcomes = [];
  const intake = new Intake({
    clock: systemClock,
    listeningClock: { atMost: () => 1, present: () => ({}) },
    store,
    database: new Condition("the database"),
    observer: { settled: (_, { outcome }) => outcomes.push(outcome), committed() {} },
    idPolicy: "warn",
  });
  intake.start();
  const announce = async () => {
    intake.push({ ...withPayload(device(1)), settle() {} });
    await intake.idle();
    return outcomes.pop();
  };
  await announce();
  for (const change of EDITS) {
    assert.equal(await announce(), "unchanged");
    await edit(store, change);
    assert.equal(await announce(), "updated", String(change));
    assert.deepEqual(await contents(store), sorted([device(1)]));
  }
}
