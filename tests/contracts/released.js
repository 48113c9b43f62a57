/** What each release has stored opens whole, on any database. */
import assert from "node:assert/strict";
import { apply, device, outcomes } from "../support/devices.js";
import { ROOT } from "../support/process.js";
import { migrationChecksums, served } from "../support/released.js";
import { storeAt } from "../support/stores.js";

const releases = [...Deno.readDirSync(`${ROOT}/tests/fixtures`)].filter((entry) =>
  entry.isDirectory
);
assert.ok(releases.length > 0);

/** A device that was never heard has no timeout, whatever earlier releases showed. */
function asToday(device) {
  return device.last_seen ? device : { ...device, lost_after_seconds: null, unwatched: true };
}

export function releasedContract({ name, database }) {
  for (const { name: release } of releases) {
    const path = (file) => `${ROOT}/tests/fixtures/${release}/${file}`;
    const expected = JSON.parse(Deno.readTextFileSync(path("expected.json")));

    Deno.test(`${name}: a registry written with ${release} opens whole and carries on`, async () => {
      assert.partialDeepStrictEqual(migrationChecksums(), expected.migrations, "edited since");
      const db = await database();
      if (db.path) Deno.copyFileSync(path("SQLite.db"), db.path);
      else await db.sql(Deno.readTextFileSync(path(`${name}.sql`)));
      // Partial, so that a later release may add fields.
      assert.partialDeepStrictEqual(await served(db.url), expected[name].map(asToday));
      await using store = await storeAt(db.url);
      assert.equal(await store.clientSuffix(), expected.clientSuffix?.[name] ?? "");
      const results = await apply(store, [device(1), device(4), device(6)]);
      assert.deepEqual(outcomes(results), ["unchanged", "updated", "created"]);
    });
  }
}
