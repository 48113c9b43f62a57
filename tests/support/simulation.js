/** Thirty days of a mixed fleet, judged by the product's own rules for rhythm and timeout. */
import { learn } from "../../src/liveness/rhythm.ts";
import { INTERVALS, timeoutOf } from "../../src/liveness/deadline.ts";

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const END = 30 * DAY;
const OUTAGES = [[9 * DAY, 9 * DAY + 10 * MINUTE], [19 * DAY, 19 * DAY + 2 * HOUR]];
const LOSS = 0.01;

/** For each kind, its share of 1,000 devices. One with no interval announces only at boot. */
export const KINDS = {
  "5 minutes": { count: 500, interval: 5 * MINUTE, jitter: 0.1 },
  "hourly": { count: 200, interval: HOUR, jitter: 0.02 },
  "daily": { count: 150, interval: DAY, jitter: 0.03, twice: true },
  "boot only": { count: 110 },
  "5 minutes, crash loop": { count: 20, interval: 5 * MINUTE, jitter: 0.1, crashes: true },
  "boot only, crash loop": { count: 20, crashes: true },
};

function generator(seed) {
  return () => (seed = seed * 48_271 % 2_147_483_647) / 2_147_483_647;
}

/** The times at which one device announces itself. */
function* announcements({ interval, jitter, twice, crashes }, random) {
  const between = (low, high) => low + random() * (high - low);
  let crash = crashes ? between(2 * DAY, 25 * DAY) : Infinity;
  for (let time = between(0, interval ?? DAY), booted = true;; booted = !interval) {
    if (time > crash) {
      const end = crash + between(10 * MINUTE, 6 * HOUR);
      for (time = crash; time < end; time += between(19, 21) * SECOND) yield time;
      crash = Infinity;
    }
    for (let n = 0; n < (booted ? 4 : 1); n++) yield time + n * 2 * SECOND;
    if (twice) yield time + between(7, 30) * SECOND;
    time += interval
      ? interval * between(1 - jitter, 1 + jitter)
      : MINUTE - 5 * DAY * Math.log(random());
  }
}

function live(kind, setting, random) {
  const death = kind.interval && random() < 0.2 ? (8 + 17 * random()) * DAY : END;
  const since = (time) => OUTAGES.findLast(([start]) => start <= time)?.[1] ?? 0;
  let [notes, first, last, alarmed, writes, heard] = [undefined, undefined, 0, false, 0, 0];
  /** When its silence runs out. An outage restarts the count. */
  const deadline = () => {
    const timeout = timeoutOf(notes, setting) ?? Infinity;
    const from = OUTAGES.reduce(
      (t, [start, end]) => t < end && t + timeout > start ? end : t,
      last,
    );
    return { from, at: from + timeout };
  };
  for (const time of announcements(kind, random)) {
    if (time > death) break;
    if (random() < LOSS || since(time) > time) continue;
    if (first !== undefined) {
      alarmed ||= deadline().at < time;
      const presence = { first_seen: first, last_seen: last };
      const next = setting === "auto" ? learn(notes, presence, time, last >= since(time)) : notes;
      if (next !== notes) writes++;
      notes = next;
    }
    [first, last, heard] = [first ?? time, time, heard + 1];
  }
  const { from, at } = deadline();
  // The search runs twenty times in the shortest timeout.
  const sweep = Math.min(5 * INTERVALS * MINUTE, Number(setting) || Infinity) / 20;
  const dead = death < END;
  const delay = dead ? (at - from + sweep) / kind.interval : undefined;
  return { alarmed: alarmed || (!dead && at < END), delay, writes, heard };
}

/** For each kind: devices marked lost while alive, and the worst delay in intervals. */
export function simulate(setting, seed = 20261219, share = 1) {
  const random = generator(seed);
  return Object.entries(KINDS).map(([name, kind]) => {
    const all = Array.from({ length: kind.count * share }, () => live(kind, setting, random));
    const sum = (field) => all.reduce((sum, one) => sum + one[field], 0);
    const delays = all.flatMap(({ delay }) => delay ?? []);
    return {
      name,
      devices: all.length,
      alarmed: sum("alarmed"),
      dead: delays.length,
      worst: Math.max(0, ...delays),
      writes: sum("writes") / sum("heard"),
    };
  });
}
