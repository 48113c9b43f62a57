import assert from "node:assert/strict";
import { Backlog, BACKLOG_BYTES } from "../../src/intake/backlog.ts";
import { Intake } from "../../src/intake/intake.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { Condition } from "../../src/lib/condition.ts";
import { Timeout } from "../../src/lib/time.ts";
import { DeferredLastSeen } from "../../src/liveness/deferred_last_seen.ts";
import { Locked } from "../../src/registry/errors.ts";
import {
  apply,
  contents,
  device,
  fleet,
  idOf,
  namesIn,
  range,
  sorted,
  withPayload,
} from "../support/devices.js";
import { storeAt } from "../support/stores.js";
import { until } from "../support/wait.js";

/** `around` wraps each of the store's transactions, and `check` sees each write first. */
async function rig(around = (transact) => transact(), check = () => {}) {
  const store = await storeAt("memory:");
  const transaction = store.transaction.bind(store);
  const seen = { settled: [], outcomes: [], commits: 0 };
  store.transaction = (work) =>
    around(
      () =>
        transaction((tx) => work({ ...tx, write: (writes) => (check(writes), tx.write(writes)) })),
      seen,
    );
  const observer = {
    settled: (_item, { outcome }) => seen.outcomes.push(outcome),
    committed: () => seen.commits++,
    retried() {},
  };
  const database = new Condition("the database");
  const intake = new Intake({
    clock: systemClock,
    listeningClock: { atMost: () => 1, present: () => ({}) },
    store,
    database,
    observer,
    idPolicy: "warn",
    keepDisabled: false,
  });
  intake.start();
  const send = (messages, redelivered = false) => {
    messages.forEach((message, i) => {
      const settle = () => seen.settled.push(i);
      intake.push({ ...withPayload(message), retained: false, redelivered, settle });
    });
    return intake.idle();
  };
  return { store, seen, send, intake };
}

Deno.test("settles in order, only after commit, and rejects a bad message alone", async () => {
  const settledAtCommit = [];
  const { store, seen, send } = await rig((transact, { settled }) =>
    transact().finally(() => settledAtCommit.push(settled.length))
  );
  await send([device(1), "{", "", device(1), device(1, { name: "New" })]);
  assert.deepEqual(seen.outcomes, ["created", "rejected", "ignored", "unchanged", "updated"]);
  assert.deepEqual([seen.settled, settledAtCommit], [range(5, 0), [0]]);
  assert.deepEqual(await contents(store), sorted([device(1, { name: "New" })]));
});

Deno.test("a burst is stored in capped batches", async () => {
  const { seen, send } = await rig();
  await send(fleet(1200));
  assert.deepEqual([seen.commits, seen.settled], [12, range(1200, 0)]);
});

Deno.test("a commit whose answer is lost is retried without a second history", async () => {
  let attempts = 0;
  const { store, seen, send } = await rig(async (transact) => {
    const results = await transact();
    if (++attempts === 1) throw new Error("connection lost");
    return results;
  });
  await send([device(1, { name: "a" }), device(1, { name: "b" })]);
  assert.deepEqual(seen.settled, [0, 1]);
  assert.deepEqual(namesIn((await store.history([idOf(1)])).get(idOf(1))), ["a", "b"]);
});

Deno.test("redeliveries behind a backlog add no history", async () => {
  const { store, send } = await rig();
  const run = ["a", "b"].map((name) => device(1, { name }));
  await Promise.all([send(run), send(run, true)]);
  assert.deepEqual(namesIn((await store.history([idOf(1)])).get(idOf(1))), ["a", "b"]);
});

Deno.test("a batch that keeps missing the deadline is stored in halves", async () => {
  const { store, seen, send } = await rig(undefined, ({ devices }) => {
    if (devices.insert.length > 5) throw new Timeout();
  });
  await send(fleet(10));
  assert.deepEqual([seen.commits, seen.settled], [2, range(10, 0)]);
  assert.deepEqual(await contents(store), sorted(fleet(10)));
});

Deno.test("a locked device waits in its order, unsettled, while the others are stored", async () => {
  let locked = true;
  const { store, seen, send, intake } = await rig(undefined, ({ devices }) => {
    // Only its first message meets the lock, so nothing else keeps the later ones behind it.
    if (locked && devices.insert.some(({ name }) => name === "a")) throw new Locked();
  });
  const [a, b, c] = ["a", "b", "c"].map((name) => device(1, { name }));
  const done = send([device(2), a, device(3), b, device(4), c]);
  await until(() => seen.settled.length === 3);
  assert.deepEqual([seen.settled, intake.backlog.length], [[0, 2, 4], 3]);
  assert.ok(intake.unstoredSince < performance.now(), "a full window may be hiding heartbeats");
  locked = false;
  await done;
  assert.deepEqual(namesIn((await store.history([idOf(1)])).get(idOf(1))), ["a", "b", "c"]);
});

Deno.test("stored redeliveries add no history when their batch has to be halved", async () => {
  let locks = 4;
  const { store, send } = await rig(undefined, ({ devices }) => {
    if (devices.insert.some(({ id }) => id === idOf(2)) && locks-- > 0) throw new Locked();
  });
  const [a, b] = ["a", "b"].map((name) => device(1, { name }));
  await send([a, b]);
  await send([a, device(2), device(3), b], true);
  assert.deepEqual(namesIn((await store.history([idOf(1)])).get(idOf(1))), ["a", "b"]);
});

Deno.test("only a heartbeat that changes nothing leaves its last-seen unwritten", async () => {
  const store = await storeAt("memory:");
  const deferred = new DeferredLastSeen({
    store,
    listeningClock: { now: () => 1, handledUpTo: { wall: 2000 }, writtenByUs: { wall: 2000 } },
    workerLeases: { mayDefer: true, defersBelowMs: Infinity },
    timeouts: {},
  });
  await apply(store, fleet(5), { now: 1000 });
  const stolen = { ...device(4), sensors: device(1).sensors };
  const second = [device(1), device(2, { name: "New" }), device(2, { name: "New" }), stolen];
  const newBoard = { ...device(5), mac_address: "02:00:00:00:00:ff" };
  await apply(store, [...second, newBoard], { now: 2000, listened: 1, deferred });
  const stored = await store.devices({ sort: "name" });
  const times = Object.fromEntries(stored.map(({ presence }) => [presence.id, presence.last_seen]));
  assert.deepEqual(range(5).map((n) => times[idOf(n)]), [1000, 2000, 1000, 2000, 2000]);
  assert.deepEqual([deferred.size, deferred.has(idOf(1))], [1, true]);

  await apply(store, [device(3)], { now: 3000, listened: 1, startedAt: 2500, deferred });
  assert.equal(deferred.has(idOf(3)), false, "the first one after a start is written at once");
});

Deno.test("a heartbeat is written at once if another worker or a successor could mark its device lost", () => {
  const isDeferred = ({ heard_at, isShared = false }) =>
    new DeferredLastSeen({
      listeningClock: { unbrokenFrom: () => 50, now: () => 200, writtenByUs: { wall: 0 } },
      workerLeases: { mayDefer: true, defersBelowMs: Infinity, isShared },
      timeouts: { range: { shortest: 100 } },
    }).defer({ id: idOf(1), last_seen: 0, heard_at }, { last_seen: 0, heard_at: 200 });
  assert.equal(isDeferred({ heard_at: 40 }), false, "silent across a break");
  assert.equal(isDeferred({ heard_at: 60 }), true, "silent only since the break");
  assert.equal(isDeferred({ heard_at: 60, isShared: true }), false, "beside other workers");
  assert.equal(isDeferred({ heard_at: 150, isShared: true }), true, "heard within its timeout");
});

Deno.test("the backlog is bounded in bytes, and keeps only the start of an oversized payload", async () => {
  const backlog = new Backlog(systemClock);
  backlog.add({ payload: new Uint8Array(2 * BACKLOG_BYTES), size: 2 * BACKLOG_BYTES });
  assert.deepEqual([backlog.next.size, backlog.full], [2 * BACKLOG_BYTES, false]);
  while (!backlog.full) backlog.add({ payload: new Uint8Array(2 ** 18), size: 2 ** 18 });
  assert.equal(backlog.length, 65);
  const room = backlog.room();
  for (const message of backlog.take()) backlog.release(message);
  await room;
  assert.equal(backlog.length, 63);
  while (backlog.length > 0) backlog.take().forEach((message) => backlog.release(message));
  assert.equal(backlog.bytes, 0);
});
