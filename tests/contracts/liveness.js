/** The rules for lost devices, on any store, with clocks that the test moves. */
import assert from "node:assert/strict";
import { census, countByStatus, knownUpTo, watchOf } from "../../src/fleet/census.ts";
import { isDue } from "../../src/liveness/deadline.ts";
import { Locked } from "../../src/registry/errors.ts";
import { neverHeard } from "../../src/registry/records.ts";
import { noWrites } from "../../src/registry/writes.ts";
import {
  apply,
  device,
  editOne,
  fleet,
  idOf,
  range,
  setStatus,
  sourceOf,
  views,
} from "../support/devices.js";
import { testEach, watchedIn } from "../support/stores.js";
import { watcher } from "../support/watcher.js";

const SECOND = 1000;
const HOUR = 3600 * SECOND;

/** `lost` lists [device id, seconds since the start]. */
function rig(store, lostAfter = 20 * SECOND, options = {}) {
  const world = {
    monotonic: 0,
    offset: 1_800_000_000_000,
    listeningSince: 0,
    waiting: new Set(),
    lost: [],
    onLost: (entry) => world.lost.push([entry.device_id, world.monotonic / SECOND]),
    wall: () => world.offset + world.monotonic,
    async hear(devices, more) {
      if (!world.worker.listeningClock.handledUpTo.listened) await world.worker.tick();
      return apply(store, devices, { ...world.worker.rules(), ...more });
    },
    async runTo(seconds) {
      await world.worker.tick();
      while (world.monotonic < seconds * SECOND) {
        world.monotonic += SECOND;
        await world.worker.tick();
      }
    },
    /** As after `kill -9`. */
    restartAt(seconds) {
      world.listeningSince = world.monotonic = seconds * SECOND;
      world.worker = watcher(store, world, lostAfter, options);
    },
    lease(number, from, to) {
      const writes = noWrites();
      const [listened, until] = [from, to].map((seconds) => 1 + seconds * SECOND);
      writes.leases.delete.push(idOf(number));
      writes.leases.insert.push({
        id: idOf(number),
        listened,
        until,
        defersMs: 1,
        defersBelowMs: lostAfter,
        writtenAt: 0,
      });
      return store.transaction((tx) => tx.write(writes));
    },
  };
  world.restartAt(0);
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
  async "overdue devices are found by listening time, and before a break by the clock too"(
    _,
    store,
  ) {
    await apply(store, fleet(2), { now: 1000, listened: 100 });
    await apply(store, [device(3)], { now: 1001, listened: 101 });
    await apply(store, [device(4)], { now: 1001, listened: 0 });
    await setStatus(store, 2, 4);
    for (
      const [at, numbers] of [
        [{ wall: 0, listened: 600, unbrokenFrom: 0 }, [1]],
        [{ wall: 9000, listened: 102, unbrokenFrom: 100 }, [1, 4]],
        [{ wall: 1500, listened: 102, unbrokenFrom: Infinity }, [1]],
      ]
    ) {
      const found = await watchedIn(store, { overdue: { usual: { ms: 500 }, at } });
      assert.deepEqual(found.map(({ id }) => id).sort(), numbers.map(idOf).sort());
      const ok = await watchedIn(store, { status: 1 });
      assert.equal(ok.filter((one) => isDue(500, { presence: one }, at)).length, numbers.length);
    }
  },

  async "a device that cannot be marked holds up no other, and is marked later"(world, store) {
    await world.hear(fleet(3));
    store.watchWrites(({ statuses }) => {
      const isHeld = world.monotonic < 25 * SECOND && statuses.some(({ id }) => id === idOf(2));
      if (isHeld) throw new Locked("held");
    });
    await world.runTo(30);
    assert.deepEqual(world.lost.sort(), [[idOf(1), 20], [idOf(2), 25], [idOf(3), 20]].sort());
  },

  async "a sighting that cannot be written waits, and never undoes a later one"(_, store) {
    const world = rig(store, 100 * SECOND, { lastSeenEveryMs: HOUR, shared: false });
    const lastSeen = async () =>
      (await store.devices({ sort: "name" })).map(({ presence }) =>
        (presence.last_seen - world.offset) / SECOND
      );
    await world.hear(fleet(3));
    await world.runTo(33);
    await world.hear(fleet(3));
    await world.runTo(35);
    await world.hear([device(3)], { deferred: undefined });
    const { deferred, lastSeenWriter, listeningClock } = world.worker;
    assert.partialDeepStrictEqual(listeningClock.writtenByAll(), {
      wall: world.offset + 33 * SECOND,
      listened: 33_001,
    });
    store.watchWrites(({ presence }) => {
      if (presence.update.some(({ id }) => id === idOf(2))) throw new Locked("held");
    });
    await deferred.flush();
    assert.deepEqual(await lastSeen(), [33, 0, 35]);
    assert.equal(listeningClock.writtenByAll().listened, 33_001);
    store.watchWrites(undefined);
    await lastSeenWriter.close();
    assert.deepEqual(await lastSeen(), [33, 33, 35]);
    assert.equal(listeningClock.writtenByAll().listened, 35_001);
    assert.partialDeepStrictEqual(await store.leases(), [{
      listened: 35_001,
      until: 35_001,
      defersMs: 0,
    }]);
  },

  async "a command counts only up to what a running worker has written"(world, store) {
    await world.lease(9, 10, 70);
    const at = async (wall) => (await knownUpTo({ store, clock: { wall: () => wall } })).wall;
    assert.deepEqual([await at(50 * SECOND), await at(70 * SECOND)], [0, 70 * SECOND]);
  },

  async "a worker that was cut off gives no listening time until it has caught up"(world, store) {
    await world.runTo(1);
    const own = { wall: world.wall, monotonic: world.monotonic, listeningSince: 0 };
    const other = watcher(store, own, 20 * SECOND);
    assert.equal(other.rules().listened, 0);
    await other.tick();
    await world.runTo(100);
    own.monotonic = own.listeningSince = world.monotonic;
    assert.equal(other.rules().listened, 0);
    await other.tick();
    const ahead = other.rules().listened - world.worker.listeningClock.now();
    assert.ok(ahead >= 0 && ahead <= 5 * SECOND, `${ahead}`);
  },

  async "an idle worker writes its lease seldom, and a quiet link is asked for a sign"(_, store) {
    const world = rig(store, HOUR, { shared: false });
    let writes = 0;
    store.watchWrites(() => writes++);
    await world.runTo(130);
    assert.equal(writes, 9, "at 0, 1, 2, 4 … 128 s");
    assert.equal(world.pings, 1, "only when the connection is new");
    world.linkSilentSince = world.monotonic;
    await world.runTo(150);
    assert.equal(world.pings, 2, "and again after a tenth of the connection's age");
  },

  async "a device without a listening time gets the full time from the next sweep"(world) {
    await world.runTo(100);
    await world.hear([device(1)], { now: world.wall() - HOUR, listened: 0 });
    await world.runTo(130);
    assert.deepEqual(world.lost, [[idOf(1), 121]]);
  },

  async "a database that goes back to an older dump makes no device lost"(world, store) {
    await world.hear([device(1)]);
    const dump = { leases: await store.leases(), presence: (await store.devices({}))[0].presence };
    for (const n of range(6)) {
      await world.runTo(10 * n);
      await world.hear([device(1)]);
    }
    const writes = noWrites();
    writes.presence.update = [dump.presence];
    writes.leases = { insert: dump.leases, delete: dump.leases.map(({ id }) => id) };
    await store.transaction((tx) => tx.write(writes));
    await world.runTo(90);
    assert.deepEqual(world.lost, [[idOf(1), 81]]);
  },

  async "a silent device is lost on time, once, and recovers"(world, store) {
    await world.hear(fleet(2));
    await world.runTo(15);
    await world.hear([device(2)]);
    await world.hear([device(1)], { retained: true });
    await world.runTo(30);
    assert.deepEqual(world.lost, [[idOf(1), 20]]);
    assert.deepEqual(await countByStatus(store), new Map([[1, 1], [3, 1]]));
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
    assert.deepEqual(world.lost.sort(), [[idOf(1), 20], [idOf(2), 20]].sort());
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
    const ask = store.timeoutRange.bind(store);
    store.timeoutRange = (setting) => {
      world.monotonic = Math.max(world.monotonic, 60 * SECOND);
      return ask(setting);
    };
    await world.runTo(85);
    assert.deepEqual(world.lost, [[idOf(1), 80]]);
  },

  async "with LOST_AFTER unset, a device is watched once it has shown a heartbeat"(_, store) {
    const MINUTE = 60 * SECOND;
    const cases = [
      [[0, 5, 10], true],
      [range(13, 0).map((n) => n / 6), true],
      [range(12, 0).map((n) => n / 6), false],
      [[0, 5, 7 * 24 * 60], false],
      [[0, 60, 120, 180], false],
      [[0, 15, 30, 999], true],
      [[0, 5, 21, 26], false],
      [[0, 5, 21, 26, 31], true],
      [[100, 105, 0, 5], false],
    ];
    for (const [i, [minutes]] of cases.entries()) {
      for (const minute of minutes) {
        await apply(store, [device(i + 1)], {
          now: 1e12 + Math.round(minute * MINUTE),
          listened: 1,
        });
      }
    }
    await apply(store, [device(20)], { now: 1e12 });
    for (const now of [1e12 + 2 * MINUTE, 1e12 + 4 * MINUTE]) {
      await apply(store, [device(20)], { now, redelivered: true });
    }
    const watched = cases.flatMap(([, isWatched], i) => isWatched ? [idOf(i + 1)] : []).sort();
    const all = await views(store, {}, "unset");
    assert.deepEqual(all.filter((one) => !one.unwatched).map(({ id }) => id), watched);
    assert.equal((await census(sourceOf(store, "unset"))).unwatched, all.length - watched.length);
    assert.equal((await census(sourceOf(store, HOUR))).unwatched, 0);
  },

  async "with LOST_AFTER unset only such a device is lost, also if its times were deferred"(
    _,
    store,
  ) {
    const world = rig(store, "unset", { shared: false, lastSeenEveryMs: 10 * 60 * SECOND });
    await world.hear(fleet(2));
    for (const seconds of [70, 140]) {
      await world.runTo(seconds);
      await world.hear([device(1)]);
    }
    assert.ok(world.worker.deferred.has(idOf(1)));
    await world.runTo(1100);
    assert.deepEqual(world.lost.map(([id]) => id), [idOf(1)]);
  },

  async "a row of an older release has shown a heartbeat if its times are a minute apart"(
    _,
    store,
  ) {
    await apply(store, fleet(2));
    const update = [60_000, 60_001].map((ms, i) => (
      { ...neverHeard(idOf(i + 1), 1), mac_address: `mac${i}`, first_seen: 5, last_seen: 5 + ms }
    ));
    await store.transaction((tx) =>
      tx.write({ ...noWrites(), presence: { insert: [], update, delete: [] } })
    );
    const unwatched = async () =>
      (await store.find({ unwatched: await watchOf(sourceOf(store, "unset")) })).map(({ id }) =>
        id
      );
    assert.deepEqual(await unwatched(), [idOf(1)]);
    await apply(store, fleet(2), { now: 1e12 });
    assert.deepEqual(await unwatched(), [idOf(1)]);
  },

  async "a device that was never heard is unwatched, until it has a timeout of its own"(
    world,
    store,
  ) {
    const writes = noWrites();
    writes.devices.insert.push(...fleet(3).map((one) => one.device));
    await store.transaction((tx) => tx.write(writes));
    await world.runTo(50);
    for (const setting of [20 * SECOND, "unset", "auto", null]) {
      assert.equal((await census(sourceOf(store, setting))).unwatched, 3);
      assert.ok((await views(store, {}, setting)).every((one) => one.unwatched));
    }
    for (const n of [1, 2]) await editOne(store, idOf(n), { lost_after: 30 * SECOND });
    await world.runTo(70);
    await world.hear([device(2)]);
    await world.runTo(90);
    assert.deepEqual(world.lost, [[idOf(1), 81]]);
    const [lost] = await views(store, { ids: [idOf(1)] });
    assert.deepEqual([lost.mac_address, lost.first_seen, lost.last_seen], [null, null, null]);
    assert.deepEqual(await store.find({ heardBefore: world.wall() }), [{
      id: idOf(2),
      key: undefined,
    }]);
    const [{ presence }] = await store.devices({ ids: [idOf(2)] });
    assert.equal(presence.first_seen, world.offset + 70 * SECOND);

    await editOne(store, idOf(1), { lost_after: null });
    assert.partialDeepStrictEqual((await views(store, { ids: [idOf(1)] }, HOUR))[0], {
      status: "ok",
      unwatched: true,
    });
    await world.runTo(130);
    await editOne(store, idOf(1), { lost_after: 30 * SECOND });
    await world.runTo(170);
    assert.deepEqual(world.lost.at(-1), [idOf(1), 161]);
  },

  async "a disabled device's timeout does not set the pace"(world, store) {
    await world.hear(fleet(2));
    await editOne(store, idOf(1), { lost_after: 2 * SECOND });
    const shortest = async () => (await store.timeoutRange({ ms: HOUR })).shortest;
    for (const [status, ms] of [[4, HOUR], [3, 2 * SECOND], [1, 2 * SECOND]]) {
      await setStatus(store, 1, status);
      assert.equal(await shortest(), ms);
    }
  },

  async "a short stall delays the verdict by a tick, not by LOST_AFTER"(world) {
    await world.hear([device(1)]);
    await world.runTo(19);
    world.monotonic += 2 * SECOND;
    await world.runTo(25);
    assert.deepEqual(world.lost, [[idOf(1), 22]]);
  },

  async "a heartbeat that lay unread through a stall is stored before the verdict"(world) {
    await world.hear(fleet(2));
    await world.runTo(19);
    world.onPause = () => world.hear([device(2)]);
    await world.runTo(20);
    assert.deepEqual(world.lost, [[idOf(1), 20]]);
  },

  async "silence counts only up to the oldest message not yet stored"(world) {
    await world.hear(fleet(2));
    await world.runTo(15);
    world.backlogSince = world.monotonic;
    await world.runTo(40);
    await world.hear([device(2)]);
    world.backlogSince = undefined;
    await world.runTo(45);
    assert.deepEqual(world.lost, [[idOf(1), 41]]);
  },

  async "a device is not lost while its message waits, or its last-seen is unwritten"(world) {
    await world.hear(fleet(3));
    world.waiting.add(idOf(1));
    Object.defineProperty(world.worker.workerLeases, "mayDefer", { value: true });
    await world.hear([device(2)]);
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
    assert.deepEqual(world.lost, [[idOf(1), 33], [idOf(2), 43]]);
  },

  async "a short stall does not hide a long one before it"(world, store) {
    await world.hear(fleet(1));
    await editOne(store, idOf(1), { lost_after: 40_000 });
    for (const [at, seconds] of [[10, 5], [20, 3]]) {
      await world.runTo(at);
      world.monotonic += seconds * SECOND;
    }
    await world.runTo(60);
    assert.deepEqual(world.lost, [[idOf(1), 55]]);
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
    assert.ok(other.lost[0][1] >= 21 && other.lost[0][1] <= 27, `${other.lost}`);
  },

  async "on auto a device is lost whatever its rhythm's last digits"(_, store) {
    const world = rig(store, "auto");
    await world.hear(fleet(40));
    const notes = new Map(range(40).map((n) => [idOf(n), { rhythm: 3000 + n }]));
    await store.transaction((tx) => tx.write({ ...noWrites(), notes }));
    await world.runTo(12);
    assert.deepEqual(await countByStatus(store), new Map([[3, 40]]));
  },

  async "on auto, gaps across an outage and redeliveries teach nothing"(_, store) {
    const world = rig(store, "auto");
    await world.hear(fleet(2));
    for (const n of range(5)) {
      world.restartAt(n * 3600);
      await world.hear([device(1)]);
    }
    for (const n of range(5, 6)) {
      world.monotonic = n * HOUR;
      await world.hear([device(2)], { redelivered: true });
    }
    assert.deepEqual((await store.devices({})).map(({ notes }) => notes), [undefined, undefined]);
  },

  async "silence counts only up to another worker's lease, and anew if that lapses"(world) {
    await world.hear([device(1)]);
    await world.runTo(5);
    await world.hear([device(2)]);
    await world.lease(9, 5, 30);
    await world.runTo(26);
    await world.lease(9, 22, 23 + 5);
    await world.runTo(60);
    // The other worker may have heard the second at 24 s, and died with that in memory.
    assert.deepEqual(world.lost, [[idOf(1), 27], [idOf(2), 48]]);
  },

  async "a worker that joins late makes no device lost early"(world, store) {
    await world.runTo(101.5);
    const late = watcher(store, { ...world, wall: world.wall }, 20 * SECOND);
    await late.listeningClock.resume();
    await apply(store, [device(1)], late.rules());
    await world.runTo(140);
    const [[, lostAt]] = world.lost;
    assert.ok(lostAt >= 122 && lostAt <= 128, `${lostAt}`);
  },

  async "killed workers' leases are short, and do not pile up"(_, store) {
    const world = rig(store, 20 * SECOND, { lastSeenEveryMs: HOUR });
    await world.hear([device(1)]);
    for (const n of range(5, 0)) {
      world.restartAt(6 * n);
      await world.runTo(6 * n);
      const leases = await store.leases();
      assert.ok(
        leases.every(({ listened, until }) => until - listened <= 5000),
        JSON.stringify(leases),
      );
    }
    await world.runTo(70);
    // The last lease runs out after 5 s of listening, which is a break.
    assert.deepEqual(world.lost, [[idOf(1), 24 + 5 + 20]]);
    assert.equal((await store.leases()).length, 1);
  },

  async "listening adds up across reconnects"(world) {
    await world.hear(fleet(2));
    for (const n of range(4)) {
      await world.runTo(15 * n - 1);
      world.listeningSince = world.monotonic += SECOND;
      if (n % 2 === 0) await world.hear([device(2)]);
    }
    assert.deepEqual(world.lost, [[idOf(1), 42]]);
  },

  async "listening adds up across kills, which forfeit at most half of it"(_, store) {
    const world = rig(store, 20 * SECOND, { shared: false });
    await world.hear([device(1)]);
    for (const n of range(6)) {
      await world.runTo(100 * n - 86);
      world.restartAt(100 * n);
    }
    // Of each 14 s, 8 are recorded.
    assert.deepEqual(world.lost, [[idOf(1), 408]]);
  },

  async "a kill forfeits nothing up to the last heartbeat that was written"(_, store) {
    const world = rig(store, 20 * SECOND, { shared: false });
    await world.hear([device(1)]);
    for (const n of range(4)) {
      await world.runTo(100 * n - 86);
      await world.hear([device(2)]);
      world.restartAt(100 * n);
    }
    assert.deepEqual(world.lost, [[idOf(1), 212]]);
  },

  async "a kill forfeits the listening in which heartbeats were left unwritten"(_, store) {
    const world = rig(store, 100 * SECOND, { lastSeenEveryMs: HOUR, shared: false });
    await world.hear([device(1)]);
    await world.runTo(70);
    await world.hear([device(1)]);
    await world.runTo(80);
    await world.hear([device(2)]);
    world.restartAt(80);
    await world.runTo(80);
    assert.equal(world.worker.listeningClock.now(), 1 + 64 * SECOND);
  },

  async "the heartbeat of a device that is nearly lost is not kept back"(_, store) {
    const world = rig(store, 20 * SECOND, { lastSeenEveryMs: HOUR, shared: false });
    await world.hear([device(1)]);
    await world.runTo(18);
    world.listeningSince = world.monotonic;
    await world.runTo(36);
    await world.hear([device(1)]);
    assert.equal((await store.devices({}))[0].presence.last_seen, world.wall());
  },

  async "silence counts only up to the last sign that the link worked"(world) {
    await world.hear([device(1)]);
    await world.runTo(10);
    world.linkSilentSince = world.monotonic;
    await world.runTo(60);
    world.linkSilentSince = undefined;
    world.listeningSince = world.monotonic;
    await world.runTo(85);
    assert.deepEqual(world.lost, [[idOf(1), 80]]);
  },

  async "overdue and unwatched devices are shown and counted"(_, store) {
    await apply(store, fleet(4), { now: Date.now() - HOUR });
    await apply(store, [device(5)], { now: Date.now() });
    await editOne(store, idOf(2), { lost_after: -1 });
    await editOne(store, idOf(3), { disabled: true });
    await editOne(store, idOf(4), { lost_after: 2 * HOUR });
    for (const [lostAfter, overdue, unwatched] of [[60_000, [1], [2]], ["auto", [], [1, 2, 5]]]) {
      const all = await views(store, { sort: "name" }, lostAfter);
      const counted = await census(sourceOf(store, lostAfter));
      for (const [doubt, numbers] of Object.entries({ overdue, unwatched })) {
        assert.deepEqual(all.filter((one) => one[doubt]).map(({ id }) => id), numbers.map(idOf));
        assert.equal(counted[doubt], numbers.length);
      }
    }
  },

  "the clock jumps an hour forward": afterJump(HOUR),
  "the clock jumps an hour back": afterJump(-HOUR),
  "the clock jumps back by less than LOST_AFTER": afterJump(-8 * SECOND),

  async "a device that is disabled between the search and the lock stays so"(world, store) {
    await world.hear(fleet(2));
    await world.runTo(19);
    const search = store.silent.bind(store);
    store.silent = async (...args) => {
      const found = await search(...args);
      if (found.length > 0) await editOne(store, idOf(2), { disabled: true });
      return found;
    };
    await world.runTo(21);
    assert.deepEqual(world.lost, [[idOf(1), 20]]);
    const history = (await store.history([idOf(2)])).get(idOf(2));
    assert.deepEqual(history.map(({ type }) => type), ["updated", "created"]);
  },

  async "a heartbeat that comes while deferred times are written is written the next time"(
    _,
    store,
  ) {
    const world = rig(store, 100 * SECOND, { lastSeenEveryMs: HOUR, shared: false });
    await world.hear([device(1)]);
    await world.runTo(40);
    await world.hear([device(1)]);
    const transaction = store.transaction.bind(store);
    store.transaction = async (work) => {
      store.transaction = transaction;
      const result = await transaction(work);
      world.monotonic += SECOND;
      await world.hear([device(1)]);
      return result;
    };
    await world.worker.deferred.flush();
    await world.worker.deferred.flush();
    assert.equal((await store.devices({}))[0].presence.last_seen, world.wall());
  },

  async "a heartbeat between the search and the lock wins"(world, store) {
    await world.hear(fleet(2));
    await world.runTo(19);
    const search = store.silent.bind(store);
    store.silent = async (...args) => {
      const found = await search(...args);
      if (found.length > 0) await world.hear([device(2)]);
      return found;
    };
    await world.runTo(21);
    assert.deepEqual(world.lost, [[idOf(1), 20]]);
  },
};

export function livenessContract(name, fresh) {
  testEach(`${name}, lost devices`, fresh, CASES, (store) => [rig(store), store]);
}
