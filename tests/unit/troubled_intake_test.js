/** The intake, when the database refuses, locks, alters or fails, on a clock of the test's. */
import assert from "node:assert/strict";
import { Intake } from "../../src/intake/intake.ts";
import { Condition } from "../../src/lib/condition.ts";
import { nextTurn } from "../../src/lib/time.ts";
import { Locked, Outage, Refusal } from "../../src/registry/errors.ts";
import {
  apply,
  contents,
  device,
  fleet,
  idOf,
  outcomes,
  range,
  setStatus,
  sorted,
  withPayload,
} from "../support/devices.js";
import { storeAt } from "../support/stores.js";

/** `it.meddle` sees each write before the store does, and may change it or throw. */
async function rig(options = {}) {
  const store = await storeAt("memory:");
  const it = { store, now: 0, results: [], retries: 0, pauses: 0, transactions: 0, meddle() {} };
  const clock = {
    wall: () => 1e12 + it.now + (it.wallOffset ?? 0),
    monotonic: () => it.now,
    async pause(ms) {
      it.pauses++;
      it.now += Math.ceil(ms);
      await it.whilePaused?.();
      await nextTurn();
    },
  };
  const meddled = (tx) => ({
    ...tx,
    write: async (writes) => (it.meddle(writes), await tx.write(writes)),
  });
  const port = {
    transaction: (work) => (it.transactions++, store.transaction((tx) => work(meddled(tx)))),
    claims: (ids) => store.claims(ids),
    devices: (query) => store.devices(query),
  };
  const observer = {
    settled: (_item, result) => it.results.push(result),
    committed() {},
    retried: () => it.retries++,
  };
  it.database = new Condition("the database", clock);
  it.database.ok("test");
  const listeningClock = { atMost: () => 1 + it.now, present: () => ({}) };
  it.intake = new Intake({
    store: port,
    clock,
    listeningClock,
    database: it.database,
    observer,
    idPolicy: "warn",
    ...options,
  });
  it.intake.start();
  it.push = (one, flags) =>
    it.intake.push({
      ...withPayload(one),
      retained: false,
      redelivered: false,
      settle() {},
      ...flags,
    });
  /** One batch. Gives its outcomes. */
  it.send = async (messages, flags) => {
    it.results = [];
    it.now += 1000;
    for (const one of messages) it.push(one, flags);
    await it.intake.idle();
    return outcomes(it.results);
  };
  it.stored = async (n) => (await store.devices({ ids: [idOf(n)] }))[0];
  it.history = async (n) => (await store.history([idOf(n)])).get(idOf(n));
  return it;
}

const names = ({ devices }) => [...devices.insert, ...devices.update].map(({ name }) => name);
const failing = (name, error) => (writes) => {
  if (names(writes).includes(name)) throw error;
};
const bad = (n) => device(n, { name: "bad" });

Deno.test("a refused message is rejected alone and at once, and its device counts as heard", async () => {
  const it = await rig();
  await it.send(fleet(2));
  await setStatus(it.store, 1, 3);
  it.meddle = failing("bad", new Refusal("too long"));
  assert.deepEqual(await it.send([bad(1), device(2), bad(3)]), [
    "rejected",
    "unchanged",
    "rejected",
  ]);
  assert.deepEqual(it.results[0].reasons, ["the database refused it: too long"]);
  const { details, presence, notes } = await it.stored(1);
  assert.deepEqual([details.status_id, presence.last_seen], [1, 1e12 + 2000]);
  assert.match(notes.problems.rejected, /too long/);
  assert.deepEqual([it.pauses, it.retries], [0, 0]);
});

Deno.test("one refusal may be a race for a new key, so the message is tried again", async () => {
  const it = await rig();
  let refusals = 2;
  it.meddle = () => {
    if (refusals-- > 0) throw new Refusal("duplicate key");
  };
  assert.deepEqual(await it.send(fleet(1)), ["created"]);
});

Deno.test("a device whose status cannot be written still has its last-seen moved", async () => {
  const it = await rig();
  await it.send(fleet(1));
  await setStatus(it.store, 1, 3);
  it.meddle = ({ devices, statuses }) => {
    if (devices.update.length + statuses.length > 0) throw new Refusal("a trigger");
  };
  assert.deepEqual(await it.send(fleet(1)), ["rejected"]);
  const { details, presence } = await it.stored(1);
  assert.deepEqual([details.status_id, presence.last_seen], [3, 1e12 + 2000]);
  it.meddle = () => {
    throw new Refusal("all");
  };
  assert.deepEqual(await it.send(fleet(1)), ["rejected"]);
});

Deno.test("a sensor that cannot be deleted is named", async () => {
  const it = await rig();
  await it.send(fleet(1));
  const [first, kept, last] = device(1).sensors;
  it.meddle = ({ sensors }) => {
    if (sensors.delete.includes(kept.id)) throw new Refusal("readings");
  };
  await it.send([{ ...device(1), sensors: [] }]);
  assert.match(
    it.results[0].reasons[0],
    /the sensor "Humidity" .* is no longer announced, but readings/,
  );

  let fails = true;
  it.meddle = ({ sensors }) => {
    if (sensors.delete.length > 0 && fails) throw (fails = false, new Refusal("once"));
  };
  assert.deepEqual(await it.send([{ ...device(1), sensors: [first, last] }]), ["updated"]);
  assert.equal((await it.stored(1)).sensors.length, 2);
});

Deno.test("an unknown error is the message's fault only if other writes succeed", async () => {
  const it = await rig();
  it.meddle = failing("bad", new Error("odd"));
  assert.deepEqual(await it.send([bad(1), device(2)]), ["created", "rejected"]);
  assert.equal(it.pauses, 2, "one before each new try of the message, and none for the batch");
  assert.equal(it.database.up, true);
  assert.deepEqual(await contents(it.store), sorted([device(2)]));
  assert.equal((await it.store.lastHeard()).last_seen, (await it.stored(2)).presence.last_seen);
});

const OUTAGES = {
  "all writes fail": () => true,
  "only inserts of components fail": ({ sensors }) => sensors.insert.length > 0,
  "only history fails": ({ history }) => history.insert.length > 0,
  "only notes fail": ({ notes }) => notes.size > 0,
  "only presences fail": ({ presence }) => presence.insert.length > 0,
};

for (const [title, fails] of Object.entries(OUTAGES)) {
  Deno.test(`when ${title}, that is an outage from the third try, and costs no message`, async () => {
    const it = await rig();
    const ups = [];
    it.meddle = (writes) => {
      if (ups.length < 5 && fails(writes)) throw new Error("gone");
    };
    it.whilePaused = () => ups.push(it.database.up);
    assert.deepEqual(await it.send([{ ...device(1), actors: null }]), ["created"]);
    assert.deepEqual(ups, [true, true, false, false, false]);
    assert.deepEqual([it.database.up, it.retries], [true, 5]);
  });
}

Deno.test("a full disk is never one message's fault", async () => {
  const it = await rig();
  it.meddle = (writes) => it.pauses < 9 && failing("bad", new Outage("full"))(writes);
  assert.deepEqual(await it.send([bad(1)]), ["created"]);
});

Deno.test("an abort during an outage leaves the message unacknowledged", async () => {
  const it = await rig();
  it.meddle = failing("bad", new Outage("full"));
  it.whilePaused = () => it.intake.abort();
  assert.deepEqual(await it.send([bad(1)]), []);
  assert.equal(it.intake.backlog.length, 1);
});

Deno.test("while messages wait for locks, the delay shows, and later silence is not known", async () => {
  const it = await rig();
  const seen = [];
  it.meddle = (writes) => it.now < 9000 && failing("bad", new Locked("held"))(writes);
  it.whilePaused = () => {
    seen.push({ ...it.intake.delay, now: it.now, since: it.intake.unstoredSince });
    if (seen.length === 3) it.push(bad(2));
  };
  assert.deepEqual(await it.send([bad(1)]), ["created", "created"]);
  const early = seen.filter(({ now }) => now < 9000);
  assert.deepEqual(
    early.map(({ ms, cause }) => [ms, cause]),
    early.map(({ now }) => [now - 1000, "held"]),
  );
  assert.deepEqual([seen[0].since, seen.at(-1).since], [1000, seen[2].now]);
  assert.ok(seen.length > 8 && seen.length < 40, `${seen.length} tries in eight seconds`);
  assert.ok(it.now <= 11_000, `stored at ${it.now}`);

  // The broker needs a moment to send what it kept back.
  assert.equal(it.intake.unstoredSince, seen[2].now);
  it.now += 2000;
  assert.equal(it.intake.unstoredSince, undefined);
  assert.deepEqual([it.intake.isWaiting(idOf(1)), it.intake.delay.ms], [false, 0]);
});

Deno.test("a value that the database alters is recorded as stored, and is then no change", async () => {
  const it = await rig();
  await it.send(fleet(1));
  it.meddle = ({ devices }) => {
    devices.update = devices.update.map((row) => ({ ...row, name: row.name.toUpperCase() }));
  };
  const next = device(1, { name: "low" });
  assert.deepEqual(await it.send([next]), ["updated"]);
  assert.deepEqual((await it.history(1))[0].changes[0].new, { name: "LOW" });
  for (const _ of range(6)) assert.deepEqual(await it.send([next]), ["unchanged"]);
  assert.deepEqual(it.results[0].altered[0].new, { name: "LOW" });
  assert.equal((await it.history(1)).length, 2);
  assert.equal((await it.stored(1)).notes, undefined);
});

Deno.test("a heartbeat takes one transaction, and moves both times", async () => {
  const it = await rig();
  await it.send(fleet(2));
  it.transactions = 0;
  assert.deepEqual(await it.send(fleet(2)), ["unchanged", "unchanged"]);
  assert.equal(it.transactions, 1);
  assert.partialDeepStrictEqual((await it.stored(1)).presence, {
    last_seen: 1e12 + 2000,
    heard_at: 2001,
  });
  assert.deepEqual(await it.send(fleet(1), { retained: true }), ["ignored"]);
  assert.deepEqual(await it.send([device(2)], { redelivered: true }), ["unchanged"]);
  assert.deepEqual(await it.send([device(2)], { size: 300_000 }), ["rejected"]);
  assert.equal(it.intake.backlog.bytes, 0);
});

Deno.test("a retained announcement is a problem until an empty message clears it", async () => {
  for (const flag of ["retained", "publishedRetained"]) {
    const it = await rig();
    await it.send(fleet(2));
    await it.send(fleet(1), { [flag]: true });
    const problem = async (n) => (await it.stored(n)).notes?.problems?.payload ?? "";
    for (const _ of range(2)) await it.send(fleet(2).map((one) => ({ ...one, more: 1 })));
    assert.match(await problem(1), /retain/);
    assert.equal(await problem(2), "");
    await it.send([""]);
    await it.send([{ ...device(1), more: 1 }]);
    assert.equal(await problem(1), "");
  }
});

Deno.test("an interval is learnt from heartbeats", async () => {
  const it = await rig({ lostAfter: "auto" });
  for (const _ of range(4)) {
    it.now += 99_000;
    await it.send(fleet(1));
  }
  assert.deepEqual((await it.stored(1)).notes, { rhythm: 100_000 });
  it.now += 99_000;
  assert.deepEqual(await it.send(fleet(1)), ["unchanged"]);
});

Deno.test("a batch holds about a quarter of a mebibyte", async () => {
  const it = await rig();
  await it.send(fleet(10, 3).map((one) => ({ ...one, padding: "x".repeat(50_000) })));
  assert.equal(it.transactions, 2);
});

Deno.test("devices that each change several times are written in as many steps", async () => {
  const it = await rig();
  await it.send(fleet(20));
  const steps = [];
  it.meddle = (writes) => names(writes).length > 0 && steps.push(new Set(names(writes)));
  await it.send(range(20).flatMap((n) => ["a", "b", "c"].map((name) => device(n, { name }))));
  assert.deepEqual(steps, ["a", "b", "c"].map((name) => new Set([name])));
  assert.equal((await it.history(20)).length, 4);
});

Deno.test("an id that a device's second change frees can be taken in the same batch", async () => {
  const store = await storeAt("memory:");
  await apply(store, fleet(2));
  const [giver, taker] = [device(1, { name: "second" }), device(2)];
  taker.sensors.push(giver.sensors.pop());
  const results = await apply(store, [device(1, { name: "first" }), giver, taker]);
  assert.deepEqual(outcomes(results), ["updated", "updated", "updated"]);
  assert.deepEqual(await contents(store), sorted([giver, taker]));
});

Deno.test("a heartbeat is acknowledged", async () => {
  const it = await rig();
  await it.send(fleet(1));
  let settled = 0;
  assert.deepEqual(await it.send(fleet(1), { settle: () => settled++ }), ["unchanged"]);
  assert.equal(settled, 1);
});

Deno.test("a replay is noted once, however often it comes", async () => {
  const it = await rig();
  await it.send(fleet(1));
  await it.send(fleet(1), { retained: true });
  const { notes } = await it.stored(1);
  assert.match(notes.problems.payload, /retain/);
  await it.send(fleet(1), { retained: true });
  assert.deepEqual((await it.stored(1)).notes, notes);
});

Deno.test("only redeliveries are superseded by what is stored", async () => {
  const it = await rig();
  await it.send(fleet(1));
  const [other, same] = [device(1, { name: "other" }), device(1)];
  it.results = [];
  it.push(other, { redelivered: true });
  it.push(same);
  await it.intake.idle();
  assert.deepEqual(outcomes(it.results), ["updated", "updated"]);
});

Deno.test("the silence of a lost device becomes its interval, unless it ends in a redelivery", async () => {
  const intervalAfter = async (status, flags) => {
    const it = await rig({ lostAfter: "auto" });
    for (const _ of range(5)) {
      it.now += 59_000;
      await it.send(fleet(1));
    }
    await setStatus(it.store, 1, status);
    it.now += 229_000;
    await it.send(fleet(1), flags);
    return (await it.stored(1)).notes.rhythm;
  };
  assert.equal(await intervalAfter(3), 230_000);
  assert.equal(await intervalAfter(1), 60_000);
  assert.equal(await intervalAfter(3, { redelivered: true }), 60_000);
});

Deno.test("a lost device is ok at its next heartbeat, after one that waited too long to count", async () => {
  const it = await rig({ lostAfter: 4000 });
  await it.send(fleet(1));
  await setStatus(it.store, 1, 3);
  it.push(device(1));
  it.now += 8000;
  await it.intake.idle();
  assert.equal((await it.stored(1)).details.status_id, 3);
  assert.deepEqual(await it.send(fleet(1)), ["updated"]);
  assert.equal((await it.stored(1)).details.status_id, 1);
});

Deno.test("a heartbeat's last-seen may wait, also after the clock has been set back", async () => {
  const ids = [];
  const deferred = { fresh: (one) => one, drop() {}, defer: ({ id }) => ids.push(id) };
  const it = await rig({ deferred });
  it.wallOffset = -3_600_000;
  for (const _ of range(3)) await it.send(fleet(1));
  assert.deepEqual(ids, [idOf(1), idOf(1)]);
});

Deno.test("a retained message is a replay only if it repeats one that an unretained one has followed", async () => {
  const it = await rig();
  const [old, newer] = [{ ...device(1), sensors: [] }, device(1)];
  const [retained, plain] = [{ publishedRetained: true }, { publishedRetained: false }];
  for (
    const [message, flags, outcome] of [
      [old, retained, "created"],
      [old, retained, "unchanged"],
      [old, {}, "unchanged"],
      [old, retained, "unchanged"],
      [newer, plain, "updated"],
      [old, retained, "ignored"],
      [old, retained, "ignored"],
      [newer, retained, "unchanged"],
      [newer, plain, "unchanged"],
      [newer, retained, "ignored"],
      [old, { retained: true }, "ignored"],
      [newer, plain, "unchanged"],
      [old, retained, "ignored"],
    ]
  ) assert.deepEqual(await it.send([message], flags), [outcome]);
});

Deno.test("a board that always retains is heard, also after a session that hid its flag", async () => {
  const it = await rig();
  await it.send(fleet(1), { retained: true });
  await it.send(fleet(1), { publishedRetained: false });
  assert.deepEqual(await it.send(fleet(1), { publishedRetained: true }), ["unchanged"]);
});
