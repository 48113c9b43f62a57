/** A made-up month on a farm of 67 devices, to count what a person gets to read. */
import { device, range } from "../support/devices.js";
import { farm, titles } from "./farm.js";
import { DAY, HOUR, MINUTE, SECOND, World } from "./world.js";

const LOCATIONS = ["Barn", "Cellar", "Greenhouse", "Yard", "House", "Shed"];

/** As `{ kind, at, ms, devices }`. Each lies in days of its own, so that its messages can be told. */
function troubles() {
  const at = (day, n) => day * DAY + (7 * n % 11) * 30 * SECOND;
  return [
    ...[2, 10, 18, 26].map((day, n) => ({
      kind: "outage",
      at: at(day, n),
      ms: 3 * HOUR,
      devices: range(12, 12 * n),
    })),
    ...[4, 8, 12, 16, 20, 24].map((day, n) => ({
      kind: "death",
      at: at(day, n),
      ms: 9 * HOUR,
      devices: [7 * n],
    })),
    // Six of the seven in the shed die, and the seventh is on a battery.
    ...[1, 9, 17, 25].map((day, n) => ({
      kind: "outage with a survivor",
      at: at(day, n),
      ms: 3 * HOUR,
      devices: range(6, 60),
    })),
    // Away for 20 to 45 minutes in every hour of a day.
    ...[6, 14, 22].flatMap((day) =>
      range(24, 0).map((n) => ({
        kind: "weak link",
        at: at(day, n) + n * HOUR,
        ms: (20 + 5 * (n % 6)) * MINUTE,
        devices: [59],
      }))
    ),
  ].sort((a, b) => a.at - b.at);
}

/** For each kind of trouble: its messages, those with a loss, and the longest that a loss waited. */
export async function messagesInAMonth(calm) {
  const devices = range(67).map((n) => ({
    announcement: {
      ...device(n, { location: LOCATIONS[Math.floor((n - 1) / 12)] }),
      sensors: [],
      actors: [],
    },
    phaseMs: n % 10 * 30 * SECOND,
    isAlive: true,
  }));
  const settings = { LOST_AFTER: "900s", NOTIFY_EVERY: "60s", NOTIFY_CALM: String(calm) };
  await using world = await World.start(undefined, settings, {
    devices,
    roundMs: 30 * SECOND,
    beatMs: 5 * MINUTE,
  });
  const [start, messages, lostAt, kinds] = [world.now, [], new Map(), {}];
  let kind;
  world.promises.check = () => {};
  world.onEvent = ({ type, device_id }) => type === "lost" && lostAt.set(device_id, world.now);
  world.promises.requested = (_life, { devices }) => {
    const losses = devices.filter(({ status }) => status === "lost");
    const lateMs = Math.max(0, ...losses.map(({ id }) => world.now - lostAt.get(id)));
    messages.push({ kind, lateMs, hasLoss: losses.length > 0 });
  };
  for (const trouble of troubles()) {
    await world.run(start + trouble.at - world.now);
    kind = trouble.kind;
    for (const n of trouble.devices) world.die(n);
    await world.run(trouble.ms);
    for (const n of trouble.devices) world.heal(n);
  }
  await world.run(start + 30 * DAY - world.now);
  for (const [kind, own] of Map.groupBy(messages, ({ kind }) => kind)) {
    const ofLosses = own.filter(({ hasLoss }) => hasLoss).length;
    kinds[kind] = {
      all: own.length,
      ofLosses,
      lateMs: Math.max(...own.map(({ lateMs }) => lateMs)),
    };
  }
  return kinds;
}

/** A workshop of 12 is off every night and weekend. With `oneDies`, a board is dead for a day. */
export async function messagesOfAWorkshop(calm, oneDies) {
  const locations = [...Array(12).fill("Workshop"), "House"];
  await using world = await farm({ NOTIFY_CALM: String(calm) }, locations);
  for (const n of range(12, 0)) await world.edit(n, { off: "18:00-07:00, Sat-Sun UTC" });
  const start = world.now - world.now % DAY;
  for (const hour of range(30 * 24)) {
    await world.run(start + hour * HOUR - world.now);
    const time = new Date(world.now);
    world.power(
      "Workshop",
      time.getUTCDay() % 6 > 0 && time.getUTCHours() >= 7 && time.getUTCHours() < 18,
    );
    // From noon on a Tuesday.
    if (oneDies && hour >= 4 * 24 + 12 && hour < 5 * 24 + 12) world.die(0);
  }
  return titles(world).length;
}
