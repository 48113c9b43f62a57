/** The real parts of `liveness/`, wired as in a worker, with the clock and the link in hand. */
import { Ledger } from "../../src/liveness/ledger.ts";
import { Listening } from "../../src/liveness/listening.ts";
import { Logbook } from "../../src/liveness/logbook.ts";
import { Odometer } from "../../src/liveness/odometer.ts";
import { Sightings } from "../../src/liveness/sightings.ts";
import { Sweep } from "../../src/liveness/sweep.ts";
import { Timeouts } from "../../src/liveness/timeouts.ts";

/**
 * One life of a worker. `world` has `monotonic` and `wall()`, and may have `listeningSince`,
 * `backlogSince`, `linkSilentSince`, a set `waiting`, and `onLost`.
 */
export function watcher(store, world, lostAfter, { shared = true, ...options } = {}) {
  const clock = { wall: world.wall, monotonic: () => world.monotonic };
  const surroundings = {
    get upSince() {
      return world.listeningSince;
    },
    get unstoredSince() {
      return world.backlogSince;
    },
    get workedAt() {
      return world.linkSilentSince ?? world.monotonic;
    },
    probe: () => world.probes = (world.probes ?? 0) + 1,
    isWaiting: (id) => world.waiting?.has(id),
  };
  const listening = new Listening([surroundings], clock);
  const odometer = new Odometer(store, listening, clock, shared);
  const timeouts = new Timeouts(store, lostAfter, clock);
  const sightings = new Sightings(store, odometer, timeouts, clock);
  const logbook = new Logbook(store, timeouts);
  const parts = { store, clock, listening, odometer, timeouts, sightings, logbook };
  const ledger = new Ledger({
    ...parts,
    database: { ok() {}, fail() {} },
    ...options,
  });
  const sweep = new Sweep({
    ...parts,
    link: surroundings,
    intake: surroundings,
    onLost: world.onLost,
  });
  let resumed;
  return {
    ...parts,
    ledger,
    /** For the intake, at this moment. */
    rules: () => ({
      now: world.wall(),
      reading: odometer.stamp(),
      sightings,
      learnsIntervals: lostAfter === "auto",
    }),
    async tick() {
      await (resumed ??= odometer.resume());
      await sweep.tick();
      await ledger.tick();
    },
  };
}
