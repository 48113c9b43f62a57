/** Stories that once broke a promise, and some that nobody has thought of. */
import assert from "node:assert/strict";
import { play, simulate } from "../simulation/life.js";
import { HOUR, SECOND } from "../simulation/world.js";

const run = (seconds) => ["run", seconds * SECOND];
const lose = (n) => [["die", n], run(130)];

const STORIES = {
  "a boot in the past, and then a time server": [
    run(600),
    ["boot", 0, "as at the last boot"],
    run(35),
    ["step", 0, "right"],
  ],
  "a second worker that is an hour behind": [run(3600), ["boot", 1, "an hour behind"]],
  "a boot at the same time, again and again": [
    ["die", 0],
    ...Array(9).fill([run(60), ["boot", 0, "as at the last boot", "stop"]]).flat(),
  ],
  "a restore after one device has died and one has healed": [
    ...lose(0),
    ["backup"],
    ["heal", 0],
    ...lose(1),
    ["restore"],
  ],
  "a restore under a clock that has gone back": [
    ...lose(0),
    ["backup"],
    ["boot", 0, "an hour behind"],
    ["heal", 0],
    ...lose(1),
    ["restore"],
  ],
  "a restore that undoes a forget": [["backup"], run(330), ["forget", 3], ["restore"]],
  "a copy while one loss is told, and one return is not": [
    ...lose(0),
    ...lose(1),
    ["answer", "refuses"],
    ["heal", 1],
    run(35),
    ["copy"],
  ],
  "a longer timeout for a device that is still silent": [
    ...lose(0),
    ["edit", 0, { lost_after: 25 * HOUR }],
  ],
  "a new address after a long Retry-After": [
    ["answer", "asks to wait"],
    ...lose(0),
    ["answer", "takes it"],
    ["change", "NOTIFY_URL", "http://second.invalid/"],
  ],
  "a lower NOTIFY_EVERY": [
    ["change", "NOTIFY_EVERY", "3600s"],
    ...lose(0),
    ["change", "NOTIFY_EVERY", "10s"],
    ["die", 1],
  ],
  "a new receiver": [
    ...lose(0),
    ...lose(1),
    ["heal", 1],
    ["change", "NOTIFY_URL", "http://second.invalid/"],
  ],
  "an outage of the database that a restart cures": [["curedByRestart", 330 * SECOND]],
};

for (const [title, steps] of Object.entries(STORIES)) {
  Deno.test(`every promise holds through ${title}`, async (t) => {
    for (const registry of ["file", "server"]) {
      await t.step(`on a ${registry}`, () => play(registry, steps));
    }
  });
}

Deno.test("every promise holds in lives that are made up at random", async () => {
  const seen = await simulate({ seed: 29, runs: 15 });
  for (
    const kind of [
      "marked lost",
      "told lost",
      "told back",
      "told of a silent location",
      "The database is back",
    ]
  ) {
    assert.ok(seen.has(kind), `never seen: ${kind}`);
  }
});
