/** The real parts of `liveness/`, wired as in a worker, with the clock and the link in hand. */
import { Crew } from "../../src/liveness/crew.ts";
import { Ledger } from "../../src/liveness/ledger.ts";
import { Listening } from "../../src/liveness/listening.ts";
import { Logbook } from "../../src/liveness/logbook.ts";
import { Odometer } from "../../src/liveness/odometer.ts";
import { Proof } from "../../src/liveness/proof.ts";
import { Sightings } from "../../src/liveness/sightings.ts";
import { Sweep } from "../../src/liveness/sweep.ts";
import { Timeouts } from "../../src/liveness/timeouts.ts";

/**
 * One life of a worker. `world` has `monotonic` and `wall()`, and may have `listeningSince`,
 * `backlogSince`, `linkSilentSince`, a set `waiting`, and `onLost`.
 */
export function watcher(store, world, lostAfter, { shared = true, ...options } = {}) {
  const clock = {
    wall: world.wall,
    monotonic: () => world.monotonic,
    pause: async () => await world.onPause?.(),
  };
  const outside = {
    get upSince() {
      return world.listeningSince;
    },
    get up() {
      return world.listeningSince !== undefined;
    },
    get unstoredSince() {
      return world.backlogSince;
    },
    get caughtUpAt() {
      return world.linkSilentSince ?? world.monotonic;
    },
    ping: () => world.pings = (world.pings ?? 0) + 1,
    isWaiting: (id) => world.waiting?.has(id),
    ok() {},
    fail() {},
  };
  const parts = {
    store,
    clock,
    broker: outside,
    database: outside,
    group: outside,
    intake: outside,
  };
  parts.timeouts = new Timeouts(store, lostAfter, clock);
  parts.listening = new Listening([outside], parts.timeouts, clock);
  parts.odometer = new Odometer(parts.listening, clock);
  parts.crew = new Crew({ ...parts, isShared: shared });
  parts.sightings = new Sightings({ ...parts });
  parts.logbook = new Logbook(store, parts.timeouts);
  parts.ledger = new Ledger({ ...parts, ...options });
  parts.proof = Object.assign(new Proof({ ...parts }), { link: outside });
  const sweep = new Sweep({ ...parts, onLost: world.onLost });
  const { crew, sightings, proof, ledger } = parts;
  let resumed;
  return {
    ...parts,
    /** For the intake, at this moment. */
    rules: () => ({ now: world.wall(), reading: crew.stamp(), sightings, lostAfter }),
    async tick() {
      await (resumed ??= crew.resume());
      await proof.tick();
      await sweep.tick();
      await ledger.tick();
    },
  };
}
