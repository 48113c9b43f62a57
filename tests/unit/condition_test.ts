import assert from "node:assert/strict";
import { configureSync, resetSync } from "@logtape/logtape";
import { Condition } from "../../src/lib/condition.ts";

Deno.test("an outage's true cause is logged as soon as the one that was logged has passed", () => {
  const causes: unknown[] = [];
  configureSync({
    reset: true,
    sinks: { own: ({ properties }) => void causes.push(properties.cause) },
    loggers: [
      { category: "discovery", sinks: ["own"], lowestLevel: "error" },
      { category: ["logtape", "meta"], lowestLevel: "error" },
    ],
  });
  const database = new Condition("the database");
  database.fail("probe", "connection lost");
  database.fail("intake", "denied");
  assert.deepEqual(causes, ["connection lost"]);
  database.ok("probe");
  database.fail("intake", "denied");
  database.fail("intake", "denied again");
  resetSync();
  assert.deepEqual(causes, ["connection lost", "denied"]);
});
