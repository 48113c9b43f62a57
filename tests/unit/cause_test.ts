/** What a message says of the cause of a loss, and of which device is meant. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { requireLogin } from "../../src/mqtt/embedded/admission.ts";
import { causeOfSilence } from "../../src/notify/cause.ts";
import { parsePayload } from "../../src/protocol/parse.ts";
import { farm, titles } from "../simulation/farm.js";
import { HOUR, MINUTE } from "../simulation/world.js";
import { device, idOf, range } from "../support/devices.js";

const CALM = { NOTIFY_CALM: "true" };
const barn = (count: number) => [...Array(count).fill("Barn"), "Cellar"];

Deno.test("six boards that die beside a survivor take two messages, the first at once", async () => {
  await using world = await farm(CALM, barn(7));
  await using plain = await farm({}, barn(7));
  for (const one of [world, plain]) {
    for (const n of range(6, 0)) one.die(n);
    await one.run(HOUR);
  }
  const [first, second, ...more] = world.promises.messages;
  assert.match(first.message, /Barn is mostly down: \d of 7 lost, and nothing from another \d for/);
  assert.match(second.message, /Barn is mostly down: 6 of 7 lost; D7 is still heard\n/);
  assert.deepEqual(more, []);
  assert.equal(first.at, plain.promises.messages[0].at);
  const histories = await world.store!.history(range(6).map(idOf));
  assert.ok([...histories.values()].every(([{ changes }]) => changes[0].together));
});

Deno.test("a location is not down while as many are heard as are missing", async () => {
  await using world = await farm(CALM, barn(4));
  for (const n of [0, 1]) world.die(n);
  await world.run(HOUR);
  assert.doesNotMatch(titles(world).join(), /down|silent/);
  const [loss] = (await world.store!.history([idOf(1)])).get(idOf(1))!;
  assert.deepEqual([loss.type, loss.changes[0].together], ["lost", undefined]);
});

Deno.test("an outage lengthens no learnt timeout, and a loss of the device's own does", async () => {
  await using world = await farm({ LOST_AFTER: "auto" }, barn(3));
  await world.run(30 * MINUTE);
  for (const n of range(4, 0)) if (n !== 2) world.die(n);
  await world.run(3 * HOUR);
  for (const n of range(4, 0)) world.heal(n);
  await world.run(5 * MINUTE);
  const devices = await world.store!.summaries(range(4).map(idOf));
  const minutes = range(4).map((n) => devices.get(idOf(n))!.notes!.rhythm! / MINUTE);
  assert.deepEqual(minutes, [5, 5, 5, 20]);
});

Deno.test("once a device is heard, the next message ends the fleet's silence for all", async () => {
  await using world = await farm({}, ["A", "B", "C", "D"]);
  const lastWords = async () => (await world.store!.told("all")).map(({ named }) => named?.silent);
  await world.edit(3, { lost_after: -1 });
  for (const n of range(4, 0)) world.die(n);
  await world.run(HOUR);
  assert.deepEqual(await lastWords(), ["fleet", "fleet", "fleet"]);
  world.heal(3);
  await world.run(5 * MINUTE);
  await world.edit(0, { disabled: true });
  await world.run(MINUTE);
  assert.deepEqual(await lastWords(), [undefined, undefined]);
});

Deno.test("devices with one name in one location get the end of their MAC", async () => {
  await using world = await farm({}, ["Barn", "barn", "Barn", "Barn", "Barn", "Cellar"]);
  for (const n of [0, 1, 5]) await world.edit(n, { name: "esp32" });
  for (const n of [0, 5]) world.die(n);
  await world.run(HOUR);
  const digits = device(1).mac_address.replaceAll(":", "").slice(-6);
  assert.deepEqual(titles(world), [`esp32 (${digits}) is lost`, "esp32 is lost"]);
});

Deno.test("rejected messages are given as the cause only while they keep coming", async () => {
  await using world = await farm({ NOTIFY_REMIND: "3600s" }, ["A", "B"]);
  world.garble(true);
  await world.run(20 * MINUTE);
  for (const n of [0, 1]) world.die(n);
  await world.run(HOUR);
  const [first, last] = [0, -1].map((i) => world.promises.messages.at(i).message);
  assert.match(first, /Messages are being rejected: payload: the JSON looks truncated/);
  assert.doesNotMatch(first, /router|Wi-Fi|ACL/);
  assert.match(last, /The broker answers, and no announcement has come.*router.*ACL/);
});

Deno.test("a cause is short and inert, and blames no ACL where there is none", () => {
  const fleet = [{ id: "", isLost: true, quietMs: HOUR, timeoutMs: HOUR }];
  const known = { topic: "a/discovery", isEmbedded: true, brokerAnswers: false };
  assert.doesNotMatch(causeOfSilence(fleet, known), /ACL|answers/);
  const sign = { ageMs: 0, reason: "@all https://a.example <!here>\n😀".repeat(500) };
  const cause = causeOfSilence(fleet, { ...known, rejected: sign, turnedAway: sign });
  assert.doesNotMatch(cause, /[@<>\n/]|\.[a-z]/);
  assert.ok(cause.length < 800 && Buffer.byteLength(cause) < 1600, `${cause.length}`);
});

Deno.test("a login that is refused is described as it was, without its password", () => {
  const wanted = { username: "device", password: "s3cret", allowAnonymous: false };
  const refusal = (username?: string, password?: string, clientId = "pen-7") => {
    try {
      requireLogin({ clientId, username, password }, wanted);
    } catch (error) {
      return (error as Error).message.split(";")[0];
    }
  };
  assert.equal(refusal("device", "s3cret"), undefined);
  assert.equal(refusal(), 'no login (client id "pen-7")');
  assert.equal(refusal("device", "old"), 'wrong password (client id "pen-7", user name "device")');
  assert.match(refusal("device")!, /^no password/);
  assert.match(refusal("Device", "s3cret")!, /^wrong user name .*"Device"/);
  assert.doesNotMatch(refusal("s3cret", "device", "s3cret")!, /s3cret/);
});

Deno.test("a broken message is described as it was seen, before the usual causes", () => {
  const reasonFor = (bytes: Uint8Array) => {
    const parsed = parsePayload(bytes, "warn");
    return parsed.kind === "rejected" ? parsed.reasons[0] : "";
  };
  const text = JSON.stringify(device(1, { name: "Kühlraum" }));
  const cutByCharacters = Buffer.from(text).subarray(0, text.length);
  assert.match(reasonFor(cutByCharacters), /stops after.*counted in characters/);
  for (const eaten of [text.replaceAll('"', ""), `'${text.replaceAll('"', "")}'`]) {
    assert.match(reasonFor(Buffer.from(eaten)), /have no quotes. The usual cause is a shell/);
  }
});
