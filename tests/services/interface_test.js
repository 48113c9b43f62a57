import assert from "node:assert/strict";
import { breaks, observeInterface } from "../support/interface.js";
import { ROOT } from "../support/process.js";

Deno.test("an added field is no break; a missing or changed one is", () => {
  const recorded = { a: [{ b: 1, c: null }] };
  assert.deepEqual(breaks(recorded, { a: [{ b: 1, c: null, d: 2 }], e: 3 }), []);
  for (const a of [[{ b: 1 }], [{ b: "1", c: null }], [], [...recorded.a, {}], null, undefined]) {
    assert.equal(breaks(recorded, { a }).length, 1, JSON.stringify(a));
  }
});

Deno.test("all that each release answered is still answered", async (t) => {
  const folder = `${ROOT}/tests/fixtures`;
  const records = [...Deno.readDirSync(folder)].filter(({ name }) => name.startsWith("interface-"));
  assert.ok(records.length > 0);
  const now = await observeInterface();
  for (const { name } of records) {
    const recorded = JSON.parse(Deno.readTextFileSync(`${folder}/${name}`));
    await t.step(name, () => assert.deepEqual(breaks(recorded, now), []));
  }
});
