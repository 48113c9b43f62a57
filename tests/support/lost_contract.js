/** The rules for lost devices, on any store, with clocks that the test moves. */
import assert from "node:assert/strict";
import { Listening } from "../../src/liveness/listening.ts";
import { Sweep } from "../../src/liveness/sweep.ts";
import { Timeouts } from "../../src/liveness/timeouts.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { apply, device, editOne, fleet, idOf, range, views } from "./devices.js";

const SECOND = 1000;
const HOUR = 3600 * SECOND;

/** `lost` lists [device id, seconds since the start]. */
function rig(store, lostAfter = 20 * SECOND) {
  const world = {
    monotonic: 0,
    offset: 1_800_000_000_000,
    listeningSince: 0,
    backlogSince: undefined,
    waiting: new Set(),
    unwritten: new Set(),
    lost: [],
    wall: () => world.offset + world.monotonic,
    hear: (devices, options) =>
      apply(store, devices, { now: world.wall(), ...learning, ...options }),
    async runTo(seconds) {
      for (await watch.tick(); world.monotonic < seconds * SECOND; await watch.tick()) {
        world.monotonic += SECOND;
      }
    },
  };
  const clock = { wall: world.wall, monotonic: () => world.monotonic };
  const link = {
    get upSince() {
      return world.listeningSince;
    },
  };
  const listening = new Listening([link], clock);
  const learning = lostAfter === "auto" ? { listening } : {};
  const watch = new Sweep({
    store,
    clock,
    listening,
    timeouts: new Timeouts(store, lostAfter, clock),
    sightings: world.unwritten,
    intake: {
      get unstoredSince() {
        return world.backlogSince;
      },
      isWaiting: (id) => world.waiting.has(id),
    },
    onLost: (entry) => world.lost.push([entry.device_id, world.monotonic / SECOND]),
  });
  return world;
}

function afterJump(jump) {
  return async (world) => {
    await world.hear(fleet(2));
    await world.runTo(2);
    world.offset += jump;
    await world.runTo(10);
    await world.hear([device(2)]);
    await world.runTo(40);
    assert.deepEqual(world.lost, [[idOf(1), 22], [idOf(2), 30]]);
  };
}

const CASES = {
  async "a silent device is lost on time, once, and recovers"(world, store) {
    await world.hear(fleet(2));
    await world.runTo(15);
    await world.hear([device(2)]);
    await world.hear([device(1)], { retained: true });
    await world.runTo(30);
    assert.deepEqual(world.lost, [[idOf(1), 20]]);
    assert.deepEqual(await store.counts(), new Map([[1, 1], [3, 1]]));
    await world.hear([device(1)]);
    const history = (await store.history([idOf(1)])).get(idOf(1));
    assert.deepEqual(history.map(({ type }) => type), ["recovered", "lost", "created"]);
  },

  async "disabled devices and rows never heard from are left alone"(world, store) {
    const writes = noWrites();
    writes.devices.insert.push(device(2).device);
    await store.transaction((tx) => tx.write(writes));
    await world.hear([device(1), device(3)]);
    await editOne(store, idOf(1), { disabled: true });
    await world.hear([device(1)], { keepDisabled: true });
    await world.runTo(30);
    assert.deepEqual(world.lost, [[idOf(3), 20]]);
  },

  async "after a start every device gets the full time"(world) {
    await world.hear([device(1)], { now: world.wall() - HOUR });
    await world.hear([device(2)], { now: world.wall() + HOUR });
    await world.runTo(25);
    assert.deepEqual(world.lost, [[idOf(1), 20], [idOf(2), 20]]);
  },

  async "an outage does not count as silence"(world) {
    await world.hear([device(1)]);
    await world.runTo(15);
    world.listeningSince = undefined;
    await world.runTo(30);
    world.listeningSince = world.monotonic;
    await world.runTo(55);
    assert.deepEqual(world.lost, [[idOf(1), 50]]);
  },

  async "a frozen worker's pause does not count as silence"(world) {
    await world.hear([device(1)]);
    await world.runTo(5);
    world.monotonic = 60 * SECOND;
    await world.runTo(85);
    assert.deepEqual(world.lost, [[idOf(1), 80]]);
  },

  async "nor does a pause in the middle of a search"(world, store) {
    await world.hear([device(1)]);
    await world.runTo(5);
    const ask = store.shortestTimeout.bind(store);
    store.shortestTimeout = (setting) => {
      world.monotonic = Math.max(world.monotonic, 60 * SECOND);
      return ask(setting);
    };
    await world.runTo(85);
    assert.deepEqual(world.lost, [[idOf(1), 80]]);
  },

  async "a short stall delays the verdict by a tick, not by LOST_AFTER"(world) {
    await world.hear([device(1)]);
    await world.runTo(19);
    world.monotonic += 2 * SECOND;
    await world.runTo(25);
    assert.deepEqual(world.lost, [[idOf(1), 22]]);
  },

  async "silence counts only up to the oldest message not yet stored"(world) {
    await world.hear(fleet(2));
    await world.runTo(15);
    world.backlogSince = world.monotonic;
    await world.runTo(40);
    await world.hear([device(2)]);
    world.backlogSince = undefined;
    await world.runTo(45);
    assert.deepEqual(world.lost, [[idOf(1), 40]]);
  },

  async "a device is not lost while its message waits, or its last-seen is unwritten"(world) {
    await world.hear(fleet(3));
    world.waiting.add(idOf(1));
    world.unwritten.add(idOf(2));
    await world.runTo(30);
    assert.deepEqual(world.lost, [[idOf(3), 20]]);
  },

  async "a device's own timeout holds, shorter, longer or off, and survives heartbeats"(
    world,
    store,
  ) {
    await world.hear(fleet(4));
    for (const [n, lost_after] of [[1, 5000], [2, 30_000], [3, -1]]) {
      await editOne(store, idOf(n), { lost_after });
    }
    await world.hear(fleet(4));
    await world.runTo(45);
    assert.deepEqual(world.lost, [[idOf(1), 5], [idOf(4), 20], [idOf(2), 30]]);
  },

  async "with LOST_AFTER off, only a device with its own timeout is lost"(_, store) {
    const world = rig(store, null);
    await world.hear(fleet(2));
    await world.runTo(3);
    await editOne(store, idOf(2), { lost_after: 10_000 });
    await world.runTo(25);
    assert.deepEqual(world.lost, [[idOf(2), 10]]);
  },

  async "a stall restarts the count only for timeouts that it is long for"(world, store) {
    await world.hear(fleet(2));
    await editOne(store, idOf(2), { lost_after: 40_000 });
    await world.runTo(10);
    world.monotonic += 3 * SECOND;
    await world.runTo(45);
    assert.deepEqual(world.lost, [[idOf(1), 33], [idOf(2), 40]]);
  },

  async "on auto a rhythm is learnt, and another worker then judges by it"(_, store) {
    const world = rig(store, "auto");
    await world.runTo(0);
    await world.hear(fleet(2));
    for (const second of range(6).map((n) => 6 * n)) {
      await world.runTo(second);
      await world.hear([device(1)]);
    }
    const timeouts = (await views(store, { sort: "name" }, "auto")).map((d) =>
      d.lost_after_seconds
    );
    assert.deepEqual(timeouts, [20, null]);
    const other = rig(store, "auto");
    await other.runTo(30);
    assert.deepEqual(other.lost.map(([id]) => id), [idOf(1)]);
    assert.ok(other.lost[0][1] >= 21 && other.lost[0][1] <= 23);
  },

  async "on auto a device is lost whatever its rhythm's last digits"(_, store) {
    const world = rig(store, "auto");
    await world.hear(fleet(40));
    const notes = new Map(range(40).map((n) => [idOf(n), { rhythm: 3000 + n }]));
    await store.transaction((tx) => tx.write({ ...noWrites(), notes }));
    await world.runTo(12);
    assert.deepEqual(await store.counts(), new Map([[3, 40]]));
  },

  async "on auto, gaps across an outage and redeliveries teach nothing"(_, store) {
    const world = rig(store, "auto");
    await world.hear(fleet(2));
    for (const n of range(5)) {
      world.listeningSince = world.monotonic = n * HOUR;
      await world.hear([device(1)]);
    }
    for (const n of range(5, 6)) {
      world.monotonic = n * HOUR;
      await world.hear([device(2)], { redelivered: true });
    }
    assert.deepEqual((await store.devices({})).map(({ notes }) => notes), [undefined, undefined]);
  },

  async "silence counts only up to another worker's hold, and anew if that lapses"(world, store) {
    const hold = (from, until) => {
      const writes = noWrites();
      const at = (seconds) => world.offset + seconds * SECOND;
      writes.leases.delete.push(idOf(9));
      writes.leases.insert.push({ id: idOf(9), from: at(from), until: at(until) });
      return store.transaction((tx) => tx.write(writes));
    };
    await world.hear([device(1)]);
    await world.runTo(5);
    await world.hear([device(2)]);
    await hold(15, 30);
    await world.runTo(26);
    await hold(22, 35);
    await world.runTo(60);
    assert.deepEqual(world.lost, [[idOf(1), 27], [idOf(2), 55]]);
  },

  "the clock jumps an hour forward": afterJump(HOUR),
  "the clock jumps an hour back": afterJump(-HOUR),
  "the clock jumps back by less than LOST_AFTER": afterJump(-8 * SECOND),

  async "a heartbeat between the search and the lock wins"(world, store) {
    await world.hear(fleet(2));
    await world.runTo(19);
    const search = store.watched.bind(store);
    store.watched = async (...args) => {
      const found = await search(...args);
      if (found.length > 0) await world.hear([device(2)]);
      return found;
    };
    await world.runTo(21);
    assert.deepEqual(world.lost, [[idOf(1), 20]]);
  },
};

export function lostContract(name, fresh) {
  for (const [title, run] of Object.entries(CASES)) {
    Deno.test(`${name}, lost devices: ${title}`, async () => {
      await using store = await fresh();
      await run(rig(store), store);
    });
  }
}
