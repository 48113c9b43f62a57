/** When a device has a problem and when that goes, on any store. */
import assert from "node:assert/strict";
import { forgetOne } from "../../src/fleet/forget.ts";
import { countByStatus } from "../../src/fleet/census.ts";
import { copyRegistry } from "../../src/fleet/copy.ts";
import { Intake } from "../../src/intake/intake.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { Condition } from "../../src/lib/condition.ts";
import { noWrites } from "../../src/registry/writes.ts";
import {
  apply,
  contents,
  device,
  fleet,
  idOf,
  range,
  sorted,
  views,
  withPayload,
} from "../support/devices.js";
import { storeAt } from "../support/stores.js";

const STRAY = idOf(99);
/** Board `number` under another id, with no components that could clash. */
const under = (id, number) => ({
  ...device(number, { id, name: "Board" }),
  sensors: [],
  actors: [],
});

async function troubled(store) {
  const devices = await views(store, { problems: true });
  const all = await views(store);
  assert.deepEqual(devices, all.filter(({ problems }) => problems.length > 0));
  assert.equal((await countByStatus(store, { problems: true })).get(1) ?? 0, devices.length);
  return Object.fromEntries(devices.map(({ id, problems }) => [
    id,
    Object.fromEntries(problems.map(({ kind, message }) => [kind, message])),
  ]));
}

function rig(store) {
  const database = new Condition("the database");
  database.ok("test");
  const observer = { settled() {}, committed() {}, retried() {} };
  const it = { store, noteWrites: 0 };
  const counting = (tx) => ({ ...tx, write: (w) => (it.noteWrites += w.notes.size, tx.write(w)) });
  const watched = {
    transaction: (work) => store.transaction((tx) => work(counting(tx))),
    claims: (ids) => store.claims(ids),
  };
  const intake = new Intake({
    clock: systemClock,
    listeningClock: { atMost: () => 1, present: () => ({}) },
    store: watched,
    database,
    observer,
    idPolicy: "warn",
  });
  intake.start();
  /** One batch. */
  it.send = (...messages) => {
    for (const one of messages) intake.push({ ...withPayload(one), settle() {} });
    return intake.idle();
  };
  it.kinds = async (id) => Object.keys((await troubled(store))[id] ?? {}).sort();
  return it;
}

const CASES = {
  async "wrong ids and warnings are noted once, and go when the firmware is mended"(it) {
    const wrong = device(1);
    wrong.sensors[0].id = STRAY;
    const partial = { ...device(2), actors: undefined };
    await it.send(wrong, partial, device(3));
    await it.send(wrong, partial, device(3));
    const found = await troubled(it.store);
    assert.match(found[idOf(1)].wrong_id, /^sensors\[0\].id: expected .*Flash the expected ids$/);
    assert.match(found[idOf(2)].payload, /^actors: missing.*send \[\]/);
    assert.deepEqual([Object.keys(found).length, it.noteWrites], [2, 2]);
    await it.send(...fleet(2));
    assert.deepEqual(await troubled(it.store), {});
  },

  async "a message with a missing list adds and updates, and deletes in neither list"(it) {
    const [whole, next] = [device(1), device(1)];
    next.sensors[2].name = "Renamed";
    await it.send({ ...whole, sensors: whole.sensors.slice(1) });
    await it.send({ ...next, sensors: [next.sensors[0], next.sensors[2]], actors: null });
    assert.deepEqual(await contents(it.store), sorted([next]));
  },

  async "wrong ids that an earlier release stored are noted at the next heartbeat"(it) {
    await apply(it.store, [under(STRAY, 1)]);
    await it.store.transaction((tx) => tx.write({ ...noWrites(), notes: new Map([[STRAY]]) }));
    await it.send(under(STRAY, 1));
    assert.deepEqual(await it.kinds(STRAY), ["wrong_id"]);
  },

  async "a rejection is filed by id, else by MAC, once for each reason, and is no sign of life"(
    it,
  ) {
    await apply(it.store, [...fleet(2), under(STRAY, 3)]);
    const cut = (message, size) => JSON.stringify(message).slice(0, size);
    for (const size of [40, 41, 41]) {
      await it.send(
        { ...device(1), mac_address: "?" },
        cut(device(2), size),
        cut(device(3), size),
        cut(device(4), size),
      );
    }
    const found = await troubled(it.store);
    assert.match(found[idOf(1)].rejected, /mac_address: expected a MAC/);
    for (const id of [idOf(2), STRAY]) assert.match(found[id].rejected, /truncated.* 41 bytes/);
    assert.deepEqual([Object.keys(found).length, it.noteWrites], [3, 5]);
    assert.deepEqual(await it.store.lastHeard(), { last_seen: 1000, heard_at: 0 });
    await it.send(cut(device(1), 40), device(1), device(2), cut(device(2), 40));
    assert.deepEqual([await it.kinds(idOf(1)), await it.kinds(idOf(2))], [[], ["rejected"]]);
  },

  async "an author who corrects the device id is told to forget the old one"(it) {
    await it.send(device(1, { id: STRAY }));
    await it.send(device(1));
    assert.match((await troubled(it.store))[STRAY].rejected, /belongs to device .*forget it/);
    await forgetOne(it.store, STRAY);
    await it.send(device(1));
    assert.deepEqual(await troubled(it.store), {});
  },

  async "devices with one MAC name each other and the last heard, until one is forgotten"(it) {
    await apply(it.store, [under(STRAY, 1), device(2)]);
    await it.send(device(1));
    const found = await troubled(it.store);
    const told = (other) =>
      new RegExp(`^device ${other} has this MAC too, and ${idOf(1)} was heard last.*forget`);
    assert.match(found[STRAY].duplicate_mac, told(idOf(1)));
    assert.match(found[idOf(1)].duplicate_mac, told(STRAY));
    const copy = await storeAt("memory:");
    await copyRegistry(it.store, copy, { overwrite: false, clock: systemClock });
    assert.deepEqual(await troubled(copy), found);
    await forgetOne(it.store, STRAY);
    assert.deepEqual(await troubled(it.store), {});
  },

  async "a board with the ids of the one that it replaced has no problem, unless they take turns"(
    it,
  ) {
    const board = (n) => ({ ...device(1), mac_address: device(n).mac_address });
    for (const n of [1, 2, 3]) await it.send(...Array(5).fill(board(n)));
    assert.deepEqual(await troubled(it.store), {});
    const stray = board(3);
    stray.sensors[0].id = STRAY;
    await it.send(stray);
    assert.match(
      (await troubled(it.store))[idOf(1)].wrong_id,
      /^sensors\[0\][^;]*the expected ids$/,
    );
    await it.send(...Array(5).fill(board(3)), board(1), board(3));
    assert.deepEqual(await it.kinds(idOf(1)), ["shared_id"]);
    assert.doesNotMatch(JSON.stringify(await troubled(it.store)), /forget/);
    await it.send(...Array(15).fill(board(3)));
    assert.deepEqual(await troubled(it.store), {});
  },

  async "nobody is told to forget a device whose ids are right, or once were"(it) {
    await it.send(device(1), { ...device(1), mac_address: device(2).mac_address }, device(3));
    // The replaced board is used elsewhere, and the third is flashed with a wrong id.
    await it.send(under(STRAY, 1), under(idOf(99), 3));
    const found = await troubled(it.store);
    assert.equal(found[idOf(1)], undefined);
    assert.match(found[idOf(3)].duplicate_mac, new RegExp(`then forget ${idOf(99)}`));
    await it.send(device(3, { id: idOf(98) }));
    assert.match(JSON.stringify(await troubled(it.store)), /give it that id again/);
    assert.doesNotMatch(JSON.stringify(found), new RegExp(`forget (it|${idOf(1)}|${idOf(3)})`));
  },

  async "a replaced board is no shared id; two or three that take turns are, until they stop"(it) {
    for (const [id, boards] of [[STRAY, [1, 2]], [idOf(98), [3, 4, 5]]]) {
      await it.send(...boards.map((n) => under(id, n)));
      assert.deepEqual(await it.kinds(id), ["wrong_id"]);
      await it.send(under(id, boards[0]));
      const macs = [boards.at(-1), boards[0]].map((n) => device(n).mac_address);
      assert.ok((await troubled(it.store))[id].shared_id.startsWith(macs.join(" and ")));
      await it.send(...Array(9).fill(under(id, boards[0])));
      assert.deepEqual(await it.kinds(id), ["wrong_id"]);
    }
  },

  async "a device that keeps changing is flapping, until it rests; one that changes now and then is not"(
    it,
  ) {
    const named = (number, names) => [...names].map((name) => device(number, { name }));
    await it.send(
      ...named(1, "abcdef"),
      ...named(2, "aabaabaabaab"),
      ...named(3, "aaaabbbbccccddddeeeeffff"),
    );
    assert.deepEqual(Object.keys(await troubled(it.store)).sort(), range(2).map(idOf).sort());
    await it.send(...named(1, "fffff"), ...named(2, "bbbb"));
    assert.deepEqual([await it.kinds(idOf(1)), await it.kinds(idOf(2))], [[], ["flapping"]]);
    assert.equal((await it.store.devices({ ids: [idOf(1)], limit: 1 }))[0].notes, undefined);
  },
};

export function problemsContract(name, fresh) {
  for (const [title, run] of Object.entries(CASES)) {
    Deno.test(`${name}, problems: ${title}`, async () => {
      await using store = await fresh();
      await run(rig(store));
    });
  }
}
