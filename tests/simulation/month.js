/**
 * Thirty days of a mixed fleet at QoS 0. The intake, the store, the record of listening and the
 * sweep are the product's own; the clock, the devices and the outages are played.
 */
import assert from "node:assert/strict";
import { Intake } from "../../src/intake/intake.ts";
import { timeoutOf } from "../../src/liveness/deadline.ts";
import { STATUS } from "../../src/protocol/announcement.ts";
import { bytes, device, range } from "../support/devices.js";
import { storeAt } from "../support/stores.js";
import { watcher } from "../support/watcher.js";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const START = Date.UTC(2026, 0, 1);
const END = 30 * DAY;
const LOSS = 0.01;
/** Messages wait up to this long for their batch, since a transaction for each would take too long. */
const BATCH_MS = 30 * SECOND;

/** For each kind, its share of 1,000 devices. One with no interval announces only at boot. */
const KINDS = {
  "every 5 minutes": { count: 400, interval: 5 * MINUTE, jitter: 0.1, steady: true },
  "hourly": { count: 170, interval: HOUR, jitter: 0.02, steady: true },
  "daily": { count: 130, interval: DAY, jitter: 0.03, twice: true, steady: true },
  "5 minutes, crash loop": { count: 20, interval: 5 * MINUTE, jitter: 0.1, crashes: true },
  "failing battery": { count: 80, interval: 10 * MINUTE, jitter: 0.05, battery: true },
  "5 minutes, 20 at night": { count: 60, interval: 5 * MINUTE, jitter: 0.05, nights: true },
  "30 minutes, 120 at night": { count: 40, interval: 30 * MINUTE, jitter: 0.02, nights: true },
  "only at boot": { count: 80 },
  "only at boot, crash loop": { count: 20, crashes: true },
};

const nightly = (hour, ms, kind) =>
  range(30, 0).map((day) => ({ from: day * DAY + hour * HOUR, ms, kind }));

/** When the worker does not listen. After a `stop` or a `kill` it is a new process. */
export const GATEWAYS = {
  "always on": () => [
    { from: 9 * DAY, ms: 10 * MINUTE, kind: "stop" },
    { from: 19 * DAY, ms: 2 * HOUR, kind: "kill" },
  ],
  "nightly restart": () => nightly(3, 2 * MINUTE, "stop"),
  "reconnects": (random) =>
    range(239).map((n) => ({ from: (3 * n + random()) * HOUR, ms: 20 * SECOND, kind: "link" })),
  "off at night": () => nightly(23.5, 8 * HOUR, "kill"),
};

function generator(seed) {
  return () => (seed = seed * 48_271 % 2_147_483_647) / 2_147_483_647;
}

/** The times at which one device announces itself. Its night is from 21:00 to 06:00. */
function* announcements({ interval, jitter, twice, crashes, battery, nights }, death, random) {
  const between = (low, high) => low + random() * (high - low);
  let crash = crashes ? between(2 * DAY, 25 * DAY) : Infinity;
  // Booted at night, a device would learn its slow pace first, and have it too easy.
  const boot = nights ? between(6 * HOUR, 18 * HOUR) : between(0, interval ?? DAY);
  for (let time = boot, booted = true;; booted = !interval) {
    if (time > crash) {
      const end = crash + between(10 * MINUTE, 6 * HOUR);
      for (time = crash; time < end; time += between(19, 21) * SECOND) yield time;
      crash = Infinity;
    }
    for (let n = 0; n < (booted ? 4 : 1); n++) yield time + n * 2 * SECOND;
    if (twice) yield time + between(7, 30) * SECOND;
    const slowness = nights && (time + 3 * HOUR) % DAY < 9 * HOUR ? 4 : 1;
    time += interval
      ? interval * slowness * between(1 - jitter, 1 + jitter)
      : MINUTE - 5 * DAY * Math.log(random());
    const dropsOut = battery && time > death - 2 * DAY && random() < 0.1;
    if (dropsOut) time += between(1, 12) * HOUR;
  }
}

function makeFleet(share, random) {
  let number = 0;
  return Object.entries(KINDS).flatMap(([name, kind]) =>
    range(Math.round(kind.count * share)).map(() => {
      const dies = kind.battery || (kind.interval && random() < 0.2);
      const death = dies ? (8 + 14 * random()) * DAY : Infinity;
      const times = announcements(kind, death, random);
      const announcement = { ...device(++number), sensors: [], actors: [] };
      const [id, payload] = [announcement.device.id, bytes(announcement)];
      return { name, kind, death, times, next: times.next().value, id, payload, losses: [] };
    })
  );
}

/** Plays the thirty days, and leaves with each device its last state and when it was marked lost. */
async function play(fleet, outages, setting, stepMs, random) {
  await using store = await storeAt("memory:");
  const byId = new Map(fleet.map((one) => [one.id, one]));
  const world = { monotonic: 0, listeningSince: 0, wall: () => START + world.monotonic };
  world.onLost = ({ device_id }) => byId.get(device_id).losses.push(world.monotonic);
  let worker, intake;
  const boot = () => {
    worker = watcher(store, world, setting, { shared: false });
    const observer = { settled() {}, committed() {}, retried: assert.fail };
    const { clock, database, listeningClock } = worker;
    const rules = { lostAfter: setting, idPolicy: "warn", keepDisabled: false };
    intake = new Intake({ store, clock, database, listeningClock, observer, ...rules });
    intake.start();
  };
  boot();
  await worker.tick();
  const ahead = [...outages];

  const advance = async (to) => {
    while (world.monotonic < to) {
      const [outage] = ahead;
      world.monotonic = Math.min(world.monotonic + SECOND, to);
      worker.listening.tick();
      if (intake.delay.ms >= BATCH_MS) await intake.idle();
      if (!outage || world.monotonic < outage.from) continue;
      if (world.monotonic >= outage.from + outage.ms) {
        ahead.shift();
        world.listeningSince = world.monotonic;
        if (outage.kind !== "link") boot();
        await worker.tick();
      } else if (world.listeningSince !== undefined) {
        await intake.idle();
        worker.listeningClock.tick();
        if (outage.kind === "stop") await worker.lastSeenWriter.close();
        world.listeningSince = undefined;
      }
    }
  };

  for (let end = stepMs; end <= END; end += stepMs) {
    const sent = [];
    for (const one of fleet) {
      for (; one.next < Math.min(end, one.death); one.next = one.times.next().value) {
        if (random() >= LOSS) sent.push({ payload: one.payload, time: Math.floor(one.next) });
      }
    }
    for (const { payload, time } of sent.sort((a, b) => a.time - b.time)) {
      if (time > world.monotonic) await advance(time);
      if (world.listeningSince === undefined) continue;
      intake.push({ payload, size: payload.length, settle() {} });
    }
    await advance(end);
    await intake.idle();
    if (world.listeningSince !== undefined) await worker.tick();
  }
  for (const { details, presence, notes } of await store.devices({})) {
    Object.assign(byId.get(details.id), {
      presence,
      notes,
      lost: details.status_id === STATUS.lost,
    });
  }
}

function judge(one, outages, setting, stepMs) {
  const last = one.presence ? one.presence.last_seen - START : 0;
  const listened = (to) =>
    outages.reduce(
      (ms, { from, ms: length }) =>
        ms - Math.max(Math.min(from + length, to) - Math.max(from, last), 0),
      to - last,
    );
  const timeout = one.presence && timeoutOf({ ...one.presence, notes: one.notes }, setting);
  const isDead = one.death < END;
  const wrong = isDead && one.lost ? one.losses.slice(0, -1) : one.losses;
  const watchedDead = isDead && !!timeout;
  // The sweep runs once a step here, so a step is taken off.
  const delay = watchedDead ? (listened(one.lost ? one.losses.at(-1) : END) - stepMs) / timeout : 0;
  return {
    devices: 1,
    alarmed: Number(wrong.length > 0),
    // After the first night.
    alarmedLater: Number(wrong.some((time) => time > 1.5 * DAY)),
    dead: Number(watchedDead),
    found: Number(watchedDead && one.lost),
    unwatched: Number(!timeout),
    delay,
  };
}

/**
 * For each kind: how many were marked lost while alive, how many of the dead had a timeout and were
 * found, and the longest listening that a dead one was left for, in timeouts.
 */
export async function simulate({ setting = "auto", gateway, seed, share = 1, stepMs = MINUTE }) {
  const random = generator(seed);
  const outages = GATEWAYS[gateway](random);
  const fleet = makeFleet(share, random);
  await play(fleet, outages, setting, stepMs, random);
  return [...Map.groupBy(fleet, ({ name }) => name)].map(([name, devices]) => {
    const all = devices.map((one) => judge(one, outages, setting, stepMs));
    const sums = Object.keys(all[0]).map((
      key,
    ) => [key, all.reduce((sum, one) => sum + one[key], 0)]);
    const worst = Math.max(...all.map(({ delay }) => delay));
    return { ...KINDS[name], ...Object.fromEntries(sums), name, worst };
  });
}
