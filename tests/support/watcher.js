/** The real parts of `liveness/`, wired as in a worker, with the clock and the link in hand. */
import { Ledger } from "../../src/liveness/ledger.ts";
import { Listening } from "../../src/liveness/listening.ts";
import { Sightings } from "../../src/liveness/sightings.ts";
import { Sweep } from "../../src/liveness/sweep.ts";
import { Timeouts } from "../../src/liveness/timeouts.ts";

/**
 * One life of a worker. `world` has `monotonic` and `wall()`, and may have `listeningSince`,
 * `backlogSince`, `linkSilentSince`, a set `waiting`, and `onLost`.
 */
export function watcher(store, world, lostAfter, options = {}) {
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
    probe() {},
    isWaiting: (id) => world.waiting?.has(id),
  };
  const listening = new Listening([surroundings], clock);
  const sightings = new Sightings(store, clock);
  const parts = {
    store,
    clock,
    listening,
    sightings,
    timeouts: new Timeouts(store, lostAfter, clock),
  };
  const ledger = new Ledger({
    ...parts,
    database: { ok() {}, fail() {} },
    shared: true,
    ...options,
  });
  const sweep = new Sweep({
    ...parts,
    ledger,
    link: surroundings,
    intake: surroundings,
    onLost: world.onLost,
  });
  return {
    ...parts,
    ledger,
    /** For the intake. */
    rules: { sightings, listening: lostAfter === "auto" ? listening : undefined },
    async tick() {
      await sweep.tick();
      await ledger.tick();
    },
  };
}
