import assert from "node:assert/strict";
import { GATEWAYS, simulate } from "../simulation/month.js";

for (const gateway of Object.keys(GATEWAYS)) {
  Deno.test(`thirty days on auto, ${gateway}: the dead are found, and the living left alone`, async () => {
    const kinds = await simulate({ gateway, seed: 20261219, share: 0.1, stepMs: 300_000 });
    const sum = (field, those) => kinds.filter(those).reduce((sum, kind) => sum + kind[field], 0);
    const table = JSON.stringify(kinds);
    assert.ok(sum("found", () => true) > 15, table);
    // A kill forfeits up to half an hour of listening, and that gateway is killed every night.
    const timeouts = gateway === "off at night" ? 2.1 : 2.01;
    assert.deepEqual(kinds.filter(({ worst }) => worst > timeouts), []);
    assert.ok(sum("alarmed", (k) => k.steady) < 0.02 * sum("devices", (k) => k.steady), table);
    assert.equal(sum("alarmedLater", (kind) => kind.nights), 0, table);
  });
}
