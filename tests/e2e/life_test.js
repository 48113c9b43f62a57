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
  "three short power cuts, and a fourth": [
    ["change", "NOTIFY_CALM", "true"],
    ...Array(4).fill([["power", "Barn", false], run(180), ["power", "Barn", true], run(450)])
      .flat(),
  ],
  "a death after an unsteady device's all-clear": [
    ["change", "NOTIFY_CALM", "true"],
    ["dropOut", 3],
    run(450),
    ["die", 3],
  ],
  "a crash with last-seen times in memory": [
    ["change", "LAST_SEEN_EVERY", "1h"],
    run(440),
    ["die", 0],
    run(25),
    ["boot", 0, "right", "kill"],
  ],
  "a loss in 1970, a copy, a clock that is set, and then no timeout": [
    ["boot", 0, "1970", "stop"],
    run(60),
    ...lose(1),
    ["copy"],
    ["edit", 1, { lost_after: -1 }],
    ["end", 0, "stop"],
  ],
  "a clock that is set while a device is away": [
    ["boot", 0, "an hour behind"],
    run(60),
    ...lose(0),
    ["step", 0, "right"],
    run(10),
    ["heal", 0],
    ...lose(1),
    ["step", 0, "a day ahead"],
    ["heal", 1],
  ],
  "a power cut before the message has left": [
    ["answer", "never gets it, as the power fails"],
    ...lose(0),
    ["boot", 0, "right"],
  ],
  "a receiver that asks for a pause": [["answer", "asks to wait"], ...lose(0)],
  "a worker that stands still": [run(20), ["freeze", 0, 330 * SECOND], ["die", 0]],
  "a second worker that joins between two renewals, just before the devices die": [
    ["change", "LOST_AFTER", "600s"],
    run(165),
    ["boot", 1, "right"],
    run(30),
    ["power", "Barn", false],
    ["die", 3],
    run(800),
  ],
  "returns at the last moment, which the other worker has yet to write": [
    ["change", "LOST_AFTER", "600s"],
    ["change", "LAST_SEEN_EVERY", "1h"],
    ["boot", 1, "right"],
    ...[620, 640, 660].flatMap((
      seconds,
    ) => [run(145), ["power", "Barn", false], run(seconds), ["power", "Barn", true]]),
  ],
  "a broker that keeps the share of a worker that is away": [
    ["keepShares", true],
    ["boot", 1, "right"],
    run(60),
    ["die", 0],
    ["end", 1, "stop"],
    run(400),
    ["boot", 1, "right"],
    run(130),
    ["end", 1, "kill"],
    ["boot", 0, "right", "stop"],
    run(400),
  ],
  "a worker that is cut off, and holds messages of a device that changes and dies": [
    ["boot", 1, "right"],
    run(60),
    ["cutOff", 1, 90 * SECOND],
    ["flash", 0],
    ["flash", 1],
    ["flash", 2],
    ["flash", 3],
    ["cutOff", 1, 30 * SECOND],
    ["power", "Barn", false],
    ["die", 3],
    ["cutOff", 1, 330 * SECOND],
  ],
  "a return that waits for the database until the device is dead again": [
    ...lose(0),
    ["heal", 0],
    ["away", "database", 30 * SECOND],
    ["die", 0],
    ["away", "database", 330 * SECOND],
  ],
  "heartbeats that wait behind a long queue, while one device dies": [
    ["keepQueue"],
    ["congest", 330 * SECOND],
    ["die", 0],
    run(500),
  ],
  "a long queue that the worker's tests overtake": [
    ["letProbesOvertake"],
    ["keepQueue"],
    run(30),
    ["congest", 330 * SECOND],
    ["die", 0],
    run(500),
  ],
  "a crash, after which the broker sends again what was stored, and then its queue": [
    ["keepQueue"],
    ["flash", 0],
    run(30),
    ["flash", 0],
    run(30),
    ["end", 0, "kill"],
    ["flash", 0],
    run(60),
    ["die", 1],
    run(330),
    ["boot", 0, "right"],
  ],
  "an outage of the broker that ends under a new client id": [["replacedInOutage", 330 * SECOND]],
  "a device that stays lost, and is reminded of": [
    ["change", "NOTIFY_REMIND", "200s"],
    ...lose(0),
    run(500),
  ],
  "learning, a death, and a restart": [
    ["change", "LOST_AFTER", "auto"],
    run(600),
    ...lose(0),
    ["boot", 0, "right"],
    ...lose(1),
  ],
  "no LOST_AFTER, and a device that dies before it has shown a heartbeat": [
    ["change", "LOST_AFTER", ""],
    ["die", 0],
    run(200),
    ["die", 1],
    run(1100),
  ],
  "new devices that are heard by turns in 1970 and today": [
    ["change", "LOST_AFTER", ""],
    ["boot", 1, "1970"],
    ["forget", 0],
  ],
  "a short outage of the database, and a long sleep before its end is seen": [
    ["cutOff", 0, 15 * SECOND],
    ["freeze", 0, 330 * SECOND],
  ],
  "an outage of the database that begins again before its end is told": [
    ["curedByRestart", 330 * SECOND],
    ["curedByRestart", 5 * SECOND],
  ],
  "redeliveries in 1970 of devices that have yet to show a heartbeat": [
    ["change", "LOST_AFTER", ""],
    ["keepQueue"],
    run(30),
    ["boot", 0, "1970", "kill"],
  ],
  "the end of an outage and a loss, which two workers have for a new receiver": [
    ...lose(0),
    ["boot", 1, "right"],
    ["cutOff", 1, 330 * SECOND],
    ["change", "NOTIFY_URL", "http://second.invalid/"],
  ],
  "a lost device's timeout that is reset after a copy, in 1970": [
    ...lose(0),
    ["copy"],
    ["boot", 0, "1970", "stop"],
    run(130),
    ["edit", 0, { lost_after: null }],
    run(30),
  ],
  "a crash that takes a dead device's last heartbeat with it, and then a break": [
    ["change", "LAST_SEEN_EVERY", "1h"],
    ["boot", 1, "an hour behind", "stop"],
    run(5),
    ["boot", 1, "as it was", "kill"],
    ["power", "Barn", false],
    run(110),
    ["away", "quorum", 110 * SECOND],
  ],
  "a receiver that works again, as a worker finds out that starts in 1970": [
    ["die", 2],
    ["answer", "never gets it"],
    run(330),
    ["curedByRestart", 330 * SECOND],
    ["boot", 0, "1970", "stop"],
  ],
  "reads from the past, just after a start": [
    ["boot", 0, "a day ahead", "stop"],
    ["readFromThePast", 60 * SECOND],
  ],
  "a power cut of an hour, after which the receiver is away and the worker crashes": [
    ["answer", "refuses"],
    ["switchOff", HOUR, "kill"],
    run(30),
    ["boot", 0, "right", "kill"],
    ["boot", 1, "right"],
  ],
  "a stop for an hour, and a second worker whose clock is a day ahead": [
    ["switchOff", HOUR, "stop"],
    ["boot", 1, "a day ahead"],
    run(60),
  ],
  "a firmware update that breaks every message": [["garble", true], run(200)],
  "two power cuts in a barn that has a battery board, with learnt timeouts": [
    ["change", "LOST_AFTER", "auto"],
    ["change", "NOTIFY_CALM", "true"],
    run(600),
    ...Array(2).fill([["die", 0], ["die", 1], run(600), ["power", "Barn", true], run(35)]).flat(),
  ],
  "a shorter timeout for a device whose heartbeat another worker has yet to write": [
    ["change", "LAST_SEEN_EVERY", "20s"],
    ["change", "LOST_AFTER", ""],
    run(10),
    ["boot", 1, "right"],
    ["die", 2],
    ["die", 3],
    run(60),
    ["change", "LOST_AFTER", "150s"],
    ["dropOut", 2],
    ["boot", 0, "right", "kill"],
    ["edit", 2, { lost_after: 60 * SECOND }],
  ],
  "a restore of a last-seen that only a wrong clock makes the later one": [
    ["answer", "takes it as the power fails"],
    run(330),
    ["backup"],
    ["copy"],
    ["boot", 0, "an hour behind", "stop"],
    run(60),
    ["boot", 0, "a day ahead", "kill"],
    ["dropOut", 3],
    ["restore"],
    ["boot", 0, "right", "kill"],
  ],
  "a sleep through the end of an outage whose message got no answer": [
    ["answer", "answers too late"],
    ["away", "database", 330 * SECOND],
    ["freeze", 0, 110 * SECOND],
  ],
  "off-times, with a restart in one, a second worker whose clock is wrong, and a board that stays off":
    [
      ["timeSwitch", 0],
      ["timeSwitch", 1],
      run(400),
      ["boot", 0, "right", "kill"],
      ["boot", 1, "a day ahead"],
      ["die", 0],
      run(1300),
      ["die", 1],
      run(500),
    ],
  "a broker that carries nothing": [["away", "quorum", 330 * SECOND], ["die", 0]],
  "reads that are answered from the past, again and again": [
    ["die", 0],
    ...Array(8).fill(["readFromThePast", 30 * SECOND]),
  ],
  "a return in the middle of a restore": [
    ["backup"],
    // Without a difference, the restore would not write the device at all.
    ["edit", 0, { lost_after: 60 * SECOND }],
    ...lose(0),
    ["heal", 0],
    ["restore"],
    ["die", 0],
  ],
  "a mute beside a second worker, and across a restart": [
    ["boot", 1, "right"],
    ["edit", 0, { mute: HOUR }],
    ["boot", 0, "right"],
    ...lose(0),
  ],
  "a restore of a forgotten device, whose loss was told to another receiver": [
    ...lose(0),
    ["backup"],
    ["forget", 0],
    ["change", "NOTIFY_URL", "http://second.invalid/"],
    run(20),
    ["restore"],
  ],
  "a restore of a lost device, after the receiver has heard that it is forgotten": [
    ...lose(0),
    ["backup"],
    ["forget", 0],
    run(30),
    ["restore"],
  ],
  "a restore of a forgotten device, before the receiver has heard of that": [
    ["backup"],
    run(60),
    ...lose(0),
    ["answer", "refuses"],
    ["forget", 0],
    ["restore"],
  ],
};

for (const [title, steps] of Object.entries(STORIES)) {
  Deno.test(`every promise holds through ${title}`, async (t) => {
    for (const registry of ["file", "server"]) {
      await t.step(`on a ${registry}`, () => play(registry, steps));
    }
  });
}

Deno.test("every promise holds in lives that are made up at random", async () => {
  const seen = await simulate({ seed: 31, runs: 20 });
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
