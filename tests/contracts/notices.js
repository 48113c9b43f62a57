/** What notifications and the fleet's history promise, on any store, with the clock in hand. */
import assert from "node:assert/strict";
import fc from "fast-check";
import { forget } from "../../src/fleet/forget.ts";
import { cursorOf, parseEventCursor } from "../../src/fleet/cursor.ts";
import { eventPage } from "../../src/fleet/events.ts";
import { PollSchedule } from "../../src/notify/poll_schedule.ts";
import { MOST_LOSSES_READ } from "../../src/notify/news.ts";
import { Notifier } from "../../src/notify/notifier.ts";
import { recordTest } from "../../src/notify/turn.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { apply, device, fleet, idOf, range } from "../support/devices.js";
import { testEach } from "../support/stores.js";
import { until } from "../support/wait.js";

const [OK, LOST, DISABLED] = [1, 3, 4];
const [SECOND, MINUTE] = [1000, 60_000];

function rig(store, count = 1, start = 1_800_000_000_000) {
  const world = {
    monotonic: 0,
    offset: start,
    broker: { up: true, upSince: 0 },
    database: { up: true },
    group: { up: true, upSince: 0 },
    /** For a worker that sees the broker otherwise than the rest. */
    brokers: [],
    /** All that the receiver has taken. */
    heard: [],
    requests: [],
    /** What happens to the next requests; after them, all are taken. */
    fates: [],
    transactions: 0,
    /** As another program would. */
    set(numbers, status_id) {
      const statuses = numbers.map((n) => ({ id: idOf(n), status_id }));
      return store.transaction((tx) => tx.write({ ...noWrites(), statuses }));
    },
    async run(ms, stepMs = 5 * SECOND) {
      for (const end = world.monotonic + ms; world.monotonic < end; world.monotonic += stepMs) {
        await Promise.all(world.workers.map((worker, i) =>
          worker.tick().catch((error) => {
            if (error.message !== "killed") throw error;
            world.restart(i);
          })
        ));
      }
    },
    restart(i) {
      const clock = {
        wall: () => world.offset + world.monotonic,
        monotonic: () => world.monotonic,
      };
      const own = {
        ping: () => Promise.resolve(clock.wall()),
        transaction: (work) => (world.transactions++, store.transaction(work)),
      };
      const outageNote = { keep: (exists) => outageNote.since = exists ? clock.wall() : undefined };
      world.workers[i] = new Notifier({
        store: new Proxy(store, { get: (_, name) => own[name] ?? store[name].bind(store) }),
        clock,
        registryClock: { now: clock.wall },
        polls: new PollSchedule({ restMs: 0 }, clock),
        ...{ broker: world.brokers[i] ?? world.broker, database: world.database },
        group: world.group,
        listeningClock: { present: () => ({ wall: clock.wall(), listened: 1, unbrokenFrom: 1 }) },
        outageNote,
        evidence: () => ({ topic: "t", brokerAnswers: true }),
        listeningSpans: { untoldGaps: () => [], noteToldOutage() {} },
        receiver: world.receivers[i] ?? "first",
        clientId: world.clientId ?? `w${i}`,
        settings: { everyMs: MINUTE, ...world.settings },
        lostAfter: 15 * MINUTE,
        counts: { sent: 0, failed: 0 },
        send: (notification) => send({ ...notification, from: i }),
      });
    },
    workers: [],
    receivers: [],
  };
  async function send(notification) {
    const { arrives, outcome, retryAfterMs, delay } = world.fateOf?.(notification) ??
      world.fates.shift() ?? FATES.taken;
    world.requests.push(world.monotonic / SECOND);
    if (arrives) world.heard.push({ ...notification, at: world.monotonic });
    if (!outcome) throw new Error("killed");
    await delay;
    return {
      outcome,
      words: outcome,
      retryAfterMs,
      isTooLarge: outcome === "refused" && !!world.fateOf,
    };
  }
  range(count, 0).forEach(world.restart);
  return world;
}

const FATES = {
  taken: { arrives: true, outcome: "taken" },
  refused: { outcome: "refused" },
  "answer lost": { arrives: true, outcome: "unknown" },
  "request lost": { outcome: "unknown" },
  "killed after": { arrives: true },
  "killed before": {},
};

const titles = (world) => world.heard.map(({ title }) => title);

const CASES = {
  async "a loss and its end are told once, and a quiet fleet costs no write"(store) {
    const world = rig(store, 2);
    await apply(store, fleet(4));
    await world.run(MINUTE);
    assert.equal(world.transactions, 0);
    await world.set([1, 2, 3], LOST);
    await world.run(3 * MINUTE);
    await apply(store, [device(1)], { now: 2000, listened: 2 });
    await world.set([2], DISABLED);
    await forget(store, [idOf(3)]);
    await world.run(3 * MINUTE);
    assert.deepEqual(titles(world), [
      "Simulated device 3 is lost, 2 more are lost",
      "Simulated device 1 is back, Simulated device 3 is no longer lost, Simulated device 2 is no longer lost",
    ]);
    assert.deepEqual(world.heard[1].devices.map(({ name, status }) => [name.at(-1), status]), [
      ["1", "ok"],
      ["3", "forgotten"],
      ["2", "disabled"],
    ]);
  },

  async "losses that are too many to read are counted, told once, and have their end told"(store) {
    const world = rig(store);
    const all = range(MOST_LOSSES_READ + 20);
    await apply(store, fleet(all.length + 1));
    await world.set(all, LOST);
    world.fates.push(FATES.refused);
    await world.run(5 * MINUTE, MINUTE);
    assert.deepEqual(titles(world), ["5,020 devices are lost"]);
    assert.match(world.heard[0].message, /and 20 further losses/);
    assert.equal((await store.told("all")).filter(({ certain }) => certain).length, all.length);
    const ids = all.map(idOf);
    const last = all[ids.indexOf(ids.toSorted().at(-1))];
    await world.set([last], DISABLED);
    await world.run(3 * MINUTE, MINUTE);
    assert.deepEqual(titles(world).slice(1), [`Simulated device ${last} is no longer lost`]);
  },

  async "a refusal is tried ever less often, heeding Retry-After, and leaves no false end"(store) {
    const world = rig(store);
    await apply(store, fleet(2));
    await world.set([1, 2], LOST);
    world.fates = [...Array(3).fill(FATES.refused), {
      ...FATES.refused,
      retryAfterMs: 100 * SECOND,
    }];
    await world.run(30 * SECOND, SECOND);
    assert.deepEqual((await store.notifierState()).failure, {
      cause: "refused",
      count: 4,
      refused: 4,
      spanMs: 14 * SECOND,
    });
    await world.set([1], OK);
    await world.run(100 * SECOND, SECOND);
    assert.deepEqual([world.requests, titles(world)], [[0, 2, 6, 14, 114], [
      "Simulated device 2 is lost",
    ]]);
    assert.equal((await store.notifierState()).failure, undefined);
  },

  async "a worker that has lost its turn records nothing over its successor's"(store) {
    const world = rig(store, 2);
    const [slow, other] = world.workers;
    await apply(store, fleet(1));
    await world.set([1], LOST);
    const answer = Promise.withResolvers();
    world.fates = [{ ...FATES.taken, delay: answer.promise }];
    const hanging = slow.tick();
    await until(() => world.requests.length > 0);
    world.workers = [other];
    await world.set([1], OK);
    await world.run(3 * MINUTE);
    answer.resolve();
    await hanging;
    await world.run(3 * MINUTE);
    await world.set([1], LOST);
    await world.run(3 * MINUTE);
    const statuses = world.heard.map(({ devices }) => devices[0].status);
    assert.deepEqual(statuses, ["lost", "ok", "lost"]);
  },

  async "a worker that has only read the record still notices when a failover loses it"(store) {
    const world = rig(store);
    await apply(store, fleet(2));
    await world.set([1], LOST);
    await world.run(2 * MINUTE);
    const notifier = await store.notifierState();
    await world.set([1], OK);
    await world.run(2 * MINUTE);
    world.restart(0);
    await world.run(MINUTE);
    await store.transaction(async (tx) => {
      await tx.notifierState();
      await tx.write({ ...noWrites(), notifier });
    });
    await world.run(3 * MINUTE);
    assert.equal(world.heard.length, 3);
    assert.match(world.heard[2].message, /lost its latest changes/);
  },

  async "a message that is never answered is repeated once an hour, but new news sooner"(store) {
    const world = rig(store);
    await apply(store, fleet(2));
    await world.set([1], LOST);
    world.fates = Array(99).fill(FATES["answer lost"]);
    await world.run(200 * MINUTE, MINUTE);
    const gaps = () => world.requests.slice(1).map((at, i) => (at - world.requests[i]) / 60);
    assert.equal(gaps().at(-1), 60);
    await world.set([2], LOST);
    await world.run(6 * MINUTE, MINUTE);
    assert.equal(world.heard.at(-1).devices.length, 2);
  },

  async "the end of an outage is told if its beginning may have arrived, and only then"(store) {
    for (const part of ["broker", "database"]) {
      for (const [fate, expected] of [["refused", []], ["request lost", [`The ${part} is back`]]]) {
        const world = rig(store);
        world.fates = Array(99).fill(FATES[fate]);
        Object.assign(world[part], { up: false, downSince: 0 });
        await world.run(8 * MINUTE, MINUTE);
        assert.ok(world.requests.length > 1, `${world.requests}`);
        world.fates = [];
        Object.assign(world[part], { up: true, downSince: undefined });
        await world.run(8 * MINUTE, MINUTE);
        assert.deepEqual(titles(world), expected);
      }
    }
  },

  async "the end of an outage that is never answered keeps no loss from being told"(store) {
    for (const part of ["broker", "database"]) {
      const world = rig(store);
      await apply(store, fleet(1));
      Object.assign(world[part], { up: false, downSince: 0 });
      await world.run(7 * MINUTE, MINUTE);
      world.fates = Array(99).fill(FATES["answer lost"]);
      Object.assign(world[part], { up: true, downSince: undefined });
      await world.run(60 * MINUTE, MINUTE);
      await world.set([1], LOST);
      await world.run(7 * MINUTE, MINUTE);
      assert.equal(titles(world).at(-1), "Simulated device 1 is lost", part);
      await world.set([1], OK);
      world.fates = [];
      await world.run(70 * MINUTE, MINUTE);
    }
  },

  async "after a 413 the news goes in smaller messages, and all of it arrives"(store) {
    const world = rig(store);
    await apply(store, fleet(20));
    await world.set(range(20), LOST);
    world.fateOf = ({ devices }) => devices.length > 6 ? FATES.refused : FATES.taken;
    await world.run(6 * MINUTE);
    assert.deepEqual(world.heard.map(({ devices }) => devices.length), [5, 5, 5, 5]);
    world.fateOf = undefined;
    await world.set([1], OK);
    await world.run(2 * MINUTE);
    await world.set(range(19, 2), OK);
    await world.run(2 * MINUTE);
    assert.equal(world.heard.at(-1).devices.length, 19);
  },

  async "after a 413, more losses than a message lists arrive too, and so do reminders"(store) {
    const world = rig(store);
    world.settings = { remindMs: 30 * MINUTE };
    world.restart(0);
    await apply(store, fleet(1001).map((one) => ({ ...one, sensors: [], actors: [] })));
    await world.set(range(1001), LOST);
    world.fateOf = ({ devices }) => devices.length > 600 ? FATES.refused : FATES.taken;
    await world.run(6 * MINUTE, MINUTE);
    assert.deepEqual(world.heard.map(({ devices }) => devices.length), [500, 500, 1]);
    world.fateOf = ({ title }) => /^1,001/.test(title) ? FATES.refused : FATES.taken;
    await world.run(40 * MINUTE, 40 * MINUTE);
    await world.run(3 * MINUTE, MINUTE);
    assert.match(world.heard[3].title, /^500 devices are still lost/);
  },

  async "one missing answer after many refusals holds the news for minutes, not an hour"(store) {
    const world = rig(store);
    await apply(store, fleet(1));
    await world.set([1], LOST);
    world.fates = [...Array(12).fill(FATES.refused), FATES["request lost"]];
    await world.run(50 * MINUTE, MINUTE);
    assert.equal(world.heard.length, 1);
  },

  async "the end of an outage is told once, by workers with other client ids"(store) {
    for (const [part, end] of [["broker", /broker is back/], ["group", /No worker is away/]]) {
      const world = rig(store);
      Object.assign(world[part], { up: false, upSince: undefined, downSince: 0, cause: "away" });
      await world.run(8 * MINUTE, MINUTE);
      world.clientId = "new container";
      range(2, 0).forEach(world.restart);
      Object.assign(world[part], { up: true, upSince: world.monotonic, downSince: undefined });
      await world.run(8 * MINUTE, MINUTE);
      assert.equal(world.heard.length, 2);
      assert.match(world.heard[1].title, end);
    }
  },

  async "a worker whose broker works throughout does not call another's back"(store) {
    const world = rig(store, 2);
    world.brokers[1] = { up: false, downSince: 0, cause: "ECONNREFUSED" };
    world.restart(1);
    await world.run(30 * MINUTE, MINUTE);
    assert.deepEqual(titles(world), ["The broker is down"]);
  },

  async "a reminder lists what is still lost and not muted, also after a refusal"(store) {
    const world = rig(store);
    world.settings = { remindMs: 10 * MINUTE };
    world.restart(0);
    await apply(store, fleet(3));
    await world.set([1, 2], LOST);
    await world.run(MINUTE);
    const mute = { until: world.offset + 15 * MINUTE, ms: 15 * MINUTE };
    await store.transaction((tx) =>
      tx.write({ ...noWrites(), notes: new Map([[idOf(2), { mute }]]) })
    );
    world.fates = [FATES.refused];
    await world.run(20 * MINUTE);
    assert.deepEqual(
      world.heard.slice(1).map((
        { title, devices, at },
      ) => [title, devices, Math.floor(at / MINUTE)]),
      [
        ["Simulated device 1 is still lost", [], 10],
        ["Simulated device 2 is still lost", [], 15],
        ["Simulated device 1 is still lost", [], 20],
      ],
    );
    await world.set([1, 2], OK);
    await world.run(30 * MINUTE, MINUTE);
    assert.equal(world.heard.length, 5);
  },

  async "a step of the clock neither delays a message nor brings it forward"(store) {
    const world = rig(store);
    await apply(store, fleet(3));
    for (const [n, stepMs] of [[1, 0], [2, -1000 * MINUTE], [3, 2000 * MINUTE]]) {
      world.offset += stepMs;
      await world.set([n], LOST);
      await world.run(n === 1 ? 30 * SECOND : MINUTE, SECOND);
    }
    assert.deepEqual(world.requests.map((seconds) => Math.floor(seconds / 5) * 5), [0, 60, 120]);
  },

  async "a restart keeps the pause that the receiver asked for, and a test message ends it"(store) {
    const world = rig(store);
    await apply(store, fleet(1));
    await world.set([1], LOST);
    world.fates = [{ ...FATES.refused, retryAfterMs: 60 * MINUTE }];
    await world.run(10 * MINUTE);
    world.restart(0);
    await world.run(MINUTE);
    assert.deepEqual(world.workers[0].held, {
      until: 60 * MINUTE,
      why: "the receiver asked for a pause",
    });
    await recordTest(store, "first");
    await world.run(15 * SECOND);
    assert.equal(world.heard.length, 1);
    assert.equal(world.workers[0].held, undefined);
  },

  async "of two workers with different addresses, the later one tells, for as long as it runs"(
    store,
  ) {
    const world = rig(store);
    await apply(store, fleet(3));
    await world.set([1], LOST);
    await world.run(2 * MINUTE);
    world.receivers[1] = "second";
    world.restart(1);
    await world.run(10 * MINUTE);
    await world.set([2], LOST);
    await world.run(10 * MINUTE);
    world.workers.pop();
    await world.set([3], LOST);
    await world.run(6 * MINUTE);
    assert.deepEqual(world.heard.map(({ from, devices }) => [from, devices.length]), [
      [0, 1],
      [1, 1],
      [1, 1],
      [0, 3],
    ]);
  },

  async "what an older release has told is not told again"(store) {
    const world = rig(store);
    await apply(store, fleet(1));
    await world.set([1], LOST);
    const [device] = (await store.summaries([idOf(1)])).values();
    await store.transaction(async (tx) => {
      await tx.notifierState();
      const notifier = { holder: "old", notBefore: 0, writtenAt: 0 };
      await tx.write({
        ...noWrites(),
        notifier,
        told: new Map([[idOf(1), { device, certain: true }]]),
      });
    });
    await world.run(2 * MINUTE);
    assert.deepEqual(world.heard, []);
    assert.equal((await store.notifierState()).receiver, "first");
  },

  async "an outage is told after five minutes, and so is its end, the broker's across a restart"(
    store,
  ) {
    const world = rig(store, 2);
    const outage = async (part, ms, meanwhile) => {
      Object.assign(world[part], { up: false, downSince: world.monotonic, cause: "ECONNREFUSED" });
      await world.run(ms);
      meanwhile?.();
      Object.assign(world[part], { up: true, downSince: undefined });
      await world.run(2 * MINUTE);
    };
    await outage("broker", 4 * MINUTE);
    await outage("broker", 8 * MINUTE, () => range(2, 0).forEach(world.restart));
    world.workers.pop();
    await outage("database", 8 * MINUTE);
    const expected = ["broker is down", "broker is back", "database is down", "database is back"];
    assert.deepEqual(titles(world), expected.map((words) => `The ${words}`));
    assert.deepEqual(world.heard.flatMap(({ devices }) => devices), []);
  },

  async "whatever happens, the receiver ends up knowing just who is lost"(store, runs) {
    const number = fc.integer({ min: 1, max: 3 });
    const step = fc.oneof(
      {
        weight: 3,
        arbitrary: fc.tuple(fc.constantFrom(LOST, LOST, OK, DISABLED, "forget"), number),
      },
      fc.tuple(fc.constant("fate"), fc.constantFrom(...Object.keys(FATES), "refused")),
      fc.tuple(fc.constant("restart"), fc.nat(1)),
      { weight: 3, arbitrary: fc.tuple(fc.constant("run"), fc.constantFrom(20, 80)) },
    );
    let start = 0;
    const seen = new Set();
    const property = fc.asyncProperty(
      fc.array(step, { minLength: 4, maxLength: 20 }),
      async (steps) => {
        const world = rig(store, 2, start += 1e9);
        await apply(store, fleet(3));
        await world.run(20 * SECOND, 20 * SECOND);
        await world.run(80 * SECOND, 20 * SECOND);
        world.heard = [];
        for (const [what, n] of steps) {
          if (what === "run") await world.run(n * SECOND, 20 * SECOND);
          else if (what === "fate") world.fates.push(FATES[n]);
          else if (what === "restart") world.restart(n);
          else if (what === "forget") await forget(store, [idOf(n)]);
          else await apply(store, [device(n)]).then(() => world.set([n], what));
        }
        world.fates = [];
        await world.run(8 * MINUTE, MINUTE);

        const mayRepeat = steps.some(([, fate]) => /lost|killed/.test(fate));
        const believed = new Set();
        world.heard.forEach(({ devices, at }, i) => {
          assert.ok(i === 0 || at - world.heard[i - 1].at >= MINUTE, "too soon after the last");
          for (const { id, status } of devices) {
            seen.add(status);
            assert.ok(
              mayRepeat || believed.has(id) !== (status === "lost"),
              "told twice, or no start",
            );
            believed[status === "lost" ? "add" : "delete"](id);
          }
        });
        assert.deepEqual(
          [...believed].sort(),
          (await store.find({ status: LOST })).map(({ id }) => id),
        );
      },
    );
    const examples = [
      [[[LOST, 1], ["fate", "killed after"], ["run", 20], [OK, 1]]],
      [[[LOST, 1], ["run", 80], [OK, 1], ["fate", "answer lost"], ["run", 20], [LOST, 1]]],
      [[[LOST, 1], [LOST, 2], ["run", 80], ["forget", 1], [DISABLED, 2]]],
    ];
    await fc.assert(property, { seed: 22, numRuns: runs, examples });
    assert.equal(seen.size, 4);
  },

  async "the fleet's history pages newest first, by type and from a time"(store) {
    await apply(store, fleet(3), { now: 1000 });
    await rig(store).set([2], LOST);
    await apply(store, [device(1, { name: "a" }), device(1, { name: "b" }), device(2)], {
      now: 2000,
    });
    const all = async (query) => {
      const found = [];
      for (
        let after, page;
        !page || page.next;
        after = page.next && parseEventCursor(cursorOf(page.next))
      ) {
        page = await eventPage(store, { ...query, after, limit: 2 });
        found.push(...await Array.fromAsync(page.events));
      }
      return found;
    };
    const events = await all({});
    const byId = range(3).map(idOf).sort().reverse();
    assert.deepEqual(events.slice(3).map(({ device_id }) => device_id), byId);
    const updates = await all({ type: "updated" });
    assert.deepEqual(updates.map(({ name, changes }) => [name, changes[0].new.name]), [["b", "b"], [
      "b",
      "a",
    ]]);
    assert.deepEqual(await all({ since: 2000 }), events.slice(0, 3));
    assert.deepEqual(await all({ before: 2000 }), events.slice(3));
    assert.partialDeepStrictEqual((await all({ type: "recovered" }))[0], {
      name: "Simulated device 2",
      location: "Workshop",
      mac_address: "02:00:00:00:00:02",
    });
  },
};

export function noticesContract(name, fresh, runs = 10) {
  testEach(`${name}, notifications`, fresh, CASES, (store) => [store, runs]);
}
