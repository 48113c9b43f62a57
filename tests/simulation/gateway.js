/** One life of a worker: all its real parts on their agenda, with the test's clock, link and receiver. */
import { parseConfig } from "../../src/config/config.ts";
import { nextTurn } from "../../src/lib/time.ts";
import { assemble, startWork } from "../../src/wiring.ts";
import { withPayload } from "../support/devices.js";

/** Ends whatever a killed worker was doing. */
export class Killed extends Error {}

export const GARBLED = '{"mac_address":';

export class Life {
  /** Each is `{ at, end }`, by the world's time. */
  timers = new Set();
  #stop = new AbortController();
  #isDead = false;
  #callsInFlight = 0;
  #hasBeenBusy = false;

  /**
   * `world` has `now`, `broker`, `databaseUp`, `post`, `onEvent` and `onFailure`. `machine` has
   * what outlasts a life: `clientId`, `offset` and `outageNote`.
   */
  constructor(world, machine, store, env) {
    Object.assign(this, {
      world,
      machine,
      store,
      bootedAt: world.now,
      bootLead: world.databaseLead,
    });
    this.clock = {
      wall: () => world.now + machine.offset,
      monotonic: () => world.now - this.bootedAt,
      pause: (ms, signal) => this.#pause(ms, signal),
    };
    this.config = parseConfig(env, machine.name);
    this.parts = assemble(this.config, {
      store: this.#reachable(store),
      clock: this.clock,
      post: (_settings, notification) => this.#busyWith(world.post(this, notification)),
      ping: () => {
        try {
          world.promises.ownAlarms.pinged(this);
        } catch (error) {
          world.onFailure(error);
        }
        return Promise.resolve({ outcome: "taken" });
      },
      outageNote: machine.outageNote,
      stop: this.#stop.signal,
    });
    this.link = {
      caughtUpAt: 0,
      ping: () => this.noticeBroker(),
      probes: world.broker.probes(machine),
      publish: (kind, _key, text) => kind === "events" && world.onEvent(JSON.parse(text)),
      publishFleet: (listing) => world.fleetTopic = JSON.parse(listing(Infinity)),
    };
    this.#watchForFailures();
  }

  get hasDatabase() {
    return this.world.databaseUp && !this.machine.isCutOff;
  }

  get canStore() {
    return this.isReady && this.hasDatabase && !this.isFrozen;
  }

  async start() {
    this.noticeBroker();
    const isReady = this.parts.prepare().then((isReady) => this.isReady = isReady);
    startWork(this.parts, this.link, isReady).catch((error) => this.world.onFailure(error));
    await this.settle();
  }

  /** What a link learns from its connection. */
  noticeBroker() {
    if (this.isFrozen) return;
    const { broker } = this.parts.health;
    if (!this.world.broker.isUp) return broker.fail("link", "connection refused");
    broker.ok("link");
    if (this.machine.queue.length === 0) this.link.caughtUpAt = this.clock.monotonic();
  }

  /** `settle` is called when the broker would be acknowledged. */
  receive(message, { redelivered = false, settle }) {
    this.#hasBeenBusy = true;
    if (message === GARBLED) this.rejectedAt = this.world.now;
    this.parts.intake.push({ ...withPayload(message), retained: false, redelivered, settle });
  }

  /** Waits until the worker waits for its clock. */
  async settle() {
    do {
      // The intake lets a turn pass before it takes a batch.
      this.#hasBeenBusy = false;
      await nextTurn();
    } while (
      this.#callsInFlight > 0 || (this.#hasBeenBusy && this.parts.intake.backlog.length > 0)
    );
  }

  async stop() {
    if (this.isReady && this.hasDatabase) {
      this.isFrozen = false;
      this.#stop.abort();
      await this.settle();
    }
    await this.kill();
  }

  async kill() {
    this.#isDead = true;
    this.timers.clear();
    await this.world.release(this.store);
  }

  #pause(ms, signal) {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const end = () => {
        this.timers.delete(timer);
        signal?.removeEventListener("abort", end);
        this.#hasBeenBusy = true;
        resolve();
      };
      const timer = { at: this.world.now + Math.ceil(ms), end };
      this.timers.add(timer);
      signal?.addEventListener("abort", end);
    });
  }

  /** The agenda would only try again, whatever the error. */
  #watchForFailures() {
    const { agenda } = this.parts;
    const repeat = agenda.repeat.bind(agenda);
    agenda.repeat = (chore) => {
      const tick = chore.tick.bind(chore);
      chore.tick = async () => {
        try {
          await tick();
        } catch (error) {
          const isExpected = this.#isDead || /from the past|refused/.test(error.message);
          if (!isExpected || error.name === "AssertionError") this.world.onFailure(error);
          throw error;
        }
      };
      return repeat(chore);
    };
  }

  async #busyWith(work) {
    this.#callsInFlight++;
    try {
      return await work;
    } finally {
      this.#callsInFlight--;
      this.#hasBeenBusy = true;
    }
  }

  #reachable(store) {
    const guarded = (name) => (...args) => {
      if (this.#isDead) return Promise.reject(new Killed());
      if (!this.hasDatabase) {
        this.refusedAt = this.world.now;
        return Promise.reject(new Error("connection refused"));
      }
      if (name === "ping") return Promise.resolve(this.world.now + this.world.databaseLead);
      if (name !== "transaction") return this.#busyWith((this.replica ?? store)[name](...args));
      // As a real store, it connects anew after an error.
      return this.#busyWith(store.transaction(...args)).catch((error) => {
        this.replica = undefined;
        throw error;
      });
    };
    return new Proxy(store, {
      get: (_, name) => name === "watchWrites" ? store[name].bind(store) : guarded(name),
    });
  }
}
