/** What the page says of a device's past. */
import assert from "node:assert/strict";
import { findDevice, findHistory } from "../../src/fleet/view.ts";
import { outagesIn, type StripPart, WEEK_MS } from "../../src/fleet/week.ts";
import { roughly } from "../../src/fleet/wording.ts";
import { strip, weeksOf } from "../../src/http/page/strip.ts";
import { duration } from "../../src/lib/duration.ts";
import { farm, titles } from "../simulation/farm.js";
import { HOUR, MINUTE, type World } from "../simulation/world.js";
import { idOf, range } from "../support/devices.js";

async function weekOf(world: World): Promise<StripPart[]> {
  const { source } = world.lives[0].parts;
  return (await weeksOf(source, [(await findDevice(source, idOf(1)))!])).get(idOf(1))!;
}

Deno.test("a longer timeout turns no time without a record green", async () => {
  await using world = await farm({ LOST_AFTER: "400s" }, ["Barn"]);
  for (const minutes of [10, 75]) {
    await world.end(0, "stop");
    world.now += minutes * MINUTE;
    await world.boot(0, "right");
    await world.run(20 * MINUTE);
  }
  await world.change("LOST_AFTER", "25h");
  await world.run(HOUR);
  const gaps = (await weekOf(world)).slice(1).filter(({ status }) => status !== "ok");
  assert.deepEqual(gaps.map(({ from, to }) => Math.floor((to - from) / MINUTE)), [10, 75]);
});

Deno.test("a short time of being ok is not drawn over the gap beside it", () => {
  const ends = [WEEK_MS / 2, WEEK_MS / 2 + MINUTE, WEEK_MS];
  const week = ends.map((to, i): StripPart => ({
    from: ends[i - 1] ?? 0,
    to,
    status: i === 1 ? "ok" : "no record",
  }));
  assert.match(String(strip(week)), /class="ok" x="500" y="8" width="0.1"/);
});

Deno.test("one silence is one outage, though the device is disabled and enabled in it", async () => {
  await using world = await farm({}, ["Barn", "Yard"]);
  world.die(0);
  for (const disabled of [true, false, true, false]) {
    await world.run(20 * MINUTE);
    await world.edit(0, { disabled });
  }
  const device = await findDevice(world.lives[0].parts.source, idOf(1));
  assert.partialDeepStrictEqual(device, { status: "lost", overdue: false, unsteady: false });
  await world.run(20 * MINUTE);
  assert.equal(outagesIn(await weekOf(world)).length, 1);
  assert.equal(titles(world).at(-1), "D1 is lost");
});

Deno.test("a history that is cut says so", async () => {
  await using world = await farm({}, ["Barn"]);
  for (const n of range(48)) await world.edit(0, { name: `v${n}` });
  for (const [disabled, isCut] of [[true, false], [false, true]]) {
    await world.edit(0, { disabled });
    assert.equal((await findHistory(world.store!, idOf(1))).isCut, isCut);
  }
});

Deno.test("a length has two units, and is rounded", () => {
  const minutes = [0.5, 0.995, 14.6, 59.7, 119, 119.6, 71 * 60, 47.99 * 60];
  assert.deepEqual(
    minutes.map((length) => roughly(length * MINUTE)),
    ["30 s", "1 min", "15 min", "1 h", "1 h 59 min", "2 h", "2 days 23 h", "2 days"],
  );
});

Deno.test("the advice on a duration can be followed", () => {
  for (const typed of ["0", "0.5", "00", "1.2.3", ".", "15", "1.5", "0s"]) {
    assert.throws(() => duration(typed), ({ message }: Error) => {
      const advised = message.split(/, got|: a bare/)[0].match(/[\d.]+[smh]\b/g)!;
      return advised.every((text) => duration(text) >= 1000);
    }, typed);
  }
});
