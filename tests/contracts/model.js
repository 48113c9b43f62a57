/** The contract's table, applied one announcement at a time, sharing no code with the product. */
import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { forgetOne } from "../../src/fleet/forget.ts";
import { applyBatch } from "../../src/intake/batch.ts";
import { UNTRIED } from "../../src/intake/delivery.ts";
import { contents, editOne, idOf, outcomes, range, sorted } from "../support/devices.js";

// Few ids and near-equal names, so that conflicts, moves and repeats are common.
const deviceIds = range(3).map(idOf);
const name = fc.constantFrom("a", "a", "A", "a ");
const components = fc.uniqueArray(
  fc.record({
    id: fc.constantFrom(...range(6, 10).map(idOf)),
    name,
    type: fc.constant("T"),
    data_type_id: fc.constantFrom(1, 1, 2),
  }, { noNullPrototype: true }),
  { selector: ({ id }) => id, maxLength: 2 },
);
const step = fc.record({
  id: fc.constantFrom(...deviceIds),
  mac: fc.constantFrom("02:00:00:00:00:01", "02:00:00:00:00:02"),
  name,
  status: fc.integer({ min: 1, max: 4 }),
  sensors: components,
  actors: components,
  retained: fc.nat(5).map((n) => n === 3),
  repeat: fc.boolean(),
});
const batch = fc.record({
  steps: fc.array(step, { minLength: 1, maxLength: 6 }),
  disable: fc.option(fc.constantFrom(...deviceIds), { freq: 2 }),
});

function applyToModel(model, { announcement, retained }, keepDisabled, now) {
  const { id } = announcement.device;
  const known = model.get(id);
  if (retained && known) return "ignored";
  for (const [otherId, { state }] of model) {
    const shares = (list) => state[list].some((a) => announcement[list].some((b) => a.id === b.id));
    if (otherId === id || !(shares("sensors") || shares("actors"))) continue;
    if (known) known.last = now;
    return "rejected";
  }
  const status_id = keepDisabled && known?.state.device.status_id === 4 ? 4 : 1;
  const [state] = sorted([{ ...announcement, device: { ...announcement.device, status_id } }]);
  const same = isDeepStrictEqual(known?.state, state);
  const changes = (known?.changes ?? 0) + (same ? 0 : 1);
  model.set(id, { state, first: known?.first ?? now, last: now, changes });
  return !known ? "created" : same ? "unchanged" : "updated";
}

function deliveriesOf(steps) {
  return steps.flatMap(({ id, mac, name, status, sensors, actors, retained, repeat }) => {
    const device = { id, name, description: "", location: "", status_id: status };
    const announcement = { mac_address: mac, device, sensors, actors };
    return Array(repeat ? 2 : 1).fill({
      announcement,
      retained,
      redelivered: false,
      stage: UNTRIED,
    });
  });
}

export async function checkAgainstModel(store) {
  const seen = new Set();
  const batches = fc.array(batch, { minLength: 1, maxLength: 6 });
  const property = fc.asyncProperty(batches, fc.boolean(), async (batches, keepDisabled) => {
    for (const id of deviceIds) await forgetOne(store, id);
    const model = new Map();
    for (const [now, { steps, disable }] of batches.entries()) {
      const deliveries = deliveriesOf(steps);
      const expected = deliveries.map((one) => applyToModel(model, one, keepDisabled, now));
      const got = await store.transaction((tx) =>
        applyBatch(tx, deliveries, { now, listened: now, keepDisabled })
      );
      assert.deepEqual(outcomes(got), expected);
      for (const outcome of expected) seen.add(outcome);
      if (model.get(disable)?.state.device.status_id !== 1) continue;
      await editOne(store, disable, { disabled: true });
      model.get(disable).state.device.status_id = 4;
      model.get(disable).changes++;
    }
    assert.deepEqual(await contents(store), sorted([...model.values()].map(({ state }) => state)));
    const history = await store.history(deviceIds);
    for (const { details: { id }, presence } of await store.devices({ limit: 10 })) {
      const { first, last, changes } = model.get(id);
      const got = [presence.first_seen, presence.last_seen, history.get(id).length];
      assert.deepEqual(got, [first, last, changes]);
    }
  });
  await fc.assert(property, { seed: 20261218, numRuns: 50 });
  assert.equal(seen.size, 5, "the generator must reach every outcome");
}
