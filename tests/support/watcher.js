/** The real parts of `liveness/`, wired as in a worker, with the clock and the link in hand. */
import { WorkerLeases } from "../../src/liveness/worker_leases.ts";
import { LastSeenWriter } from "../../src/liveness/last_seen_writer.ts";
import { Listening } from "../../src/liveness/listening.ts";
import { ListeningSpans } from "../../src/liveness/listening_spans.ts";
import { ListeningClock } from "../../src/liveness/listening_clock.ts";
import { DeliveryCheck } from "../../src/liveness/delivery_check.ts";
import { DeferredLastSeen } from "../../src/liveness/deferred_last_seen.ts";
import { RegistryClock } from "../../src/liveness/registry_clock.ts";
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
  parts.workerLeases = new WorkerLeases(store, clock, shared);
  parts.registryClock = new RegistryClock(store, clock, false);
  parts.listeningSpans = new ListeningSpans(parts);
  parts.listeningClock = new ListeningClock({
    ...parts,
    storedUpTo: () => deliveryCheck.storedUpTo,
  });
  parts.deferred = new DeferredLastSeen({ ...parts });
  parts.lastSeenWriter = new LastSeenWriter({ ...parts, ...options });
  parts.deliveryCheck = Object.assign(new DeliveryCheck({ ...parts }), { link: outside });
  const sweep = new Sweep({ ...parts, onLost: world.onLost });
  const { listeningClock, deferred, deliveryCheck, lastSeenWriter } = parts;
  let resumed;
  return {
    ...parts,
    /** For the intake, at this moment. */
    rules: () => ({ now: world.wall(), listened: listeningClock.atMost(), deferred, lostAfter }),
    async tick() {
      await (resumed ??= listeningClock.resume());
      await deliveryCheck.tick();
      listeningClock.tick();
      await sweep.tick();
      await lastSeenWriter.tick();
    },
  };
}
