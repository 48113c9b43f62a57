/** One life of a worker: its real parts, on a clock, a link and a receiver that the test owns. */
import { parseConfig } from "../../src/config/config.ts";
import { assemble, choresOf } from "../../src/wiring.ts";
import { withPayload } from "../support/devices.js";

/** Ends whatever a killed worker was doing. */
export class Killed extends Error {}

export class Life {
  #sleepers = [];
  #onSleep;
  #isDead = false;

  /**
   * `world` has `now`, `broker`, `databaseUp`, `post` and `onEvent`. `machine` has what outlasts
   * a life: `name`, `offset` and `outageNote`.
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
    const outside = {
      store: this.#reachable(store),
      clock: this.clock,
      post: (_settings, notification) => world.post(this, notification),
      outageNote: machine.outageNote,
      stop: new AbortController().signal,
    };
    this.parts = assemble(this.config, outside);
    this.link = {
      caughtUpAt: 0,
      ping() {},
      probes: world.broker.probes(machine.name),
      publish: (kind, _key, text) => kind === "events" && world.onEvent(JSON.parse(text)),
      publishFleet() {},
    };
    this.parts.reporter.link = this.parts.proof.link = this.link;
    this.chores = [...choresOf(this.parts, outside, this.link), this.parts.ledger];
  }

  get hasDatabase() {
    return this.world.databaseUp && !this.machine.isCutOff;
  }

  get canStore() {
    return this.isReady && this.hasDatabase && !this.isFrozen;
  }

  /** For every second, since a longer gap would be a stall. */
  pulse() {
    if (this.isFrozen) return;
    const { broker } = this.parts.health;
    if (this.world.broker.isUp) {
      broker.ok("link");
      this.link.caughtUpAt = this.clock.monotonic();
    } else broker.fail("link", "connection refused");
    this.parts.listening.tick();
  }

  /** Gives each chore a turn. */
  async work() {
    if (this.isFrozen) return;
    const { health, intake, proof, notifier } = this.parts;
    if (!this.isReady && this.hasDatabase) {
      await this.parts.prepare();
      this.isReady = true;
      intake.start();
    } else if (!this.isReady) health.database.fail("start", "connection refused");
    for (
      const chore of [proof, ...this.isReady ? this.chores : [], ...notifier ? [notifier] : []]
    ) {
      try {
        await chore.tick();
      } catch (error) {
        const isExpected = error instanceof Killed || /from the past/.test(error.message);
        if (this.hasDatabase && !isExpected) throw error;
      }
      await this.#settle();
    }
  }

  /** `stored` is called when the broker would be acknowledged. */
  async hear(announcements, stored) {
    for (const one of announcements) {
      const settle = () => stored(one);
      this.parts.intake.push({ ...withPayload(one), retained: false, redelivered: false, settle });
    }
    await this.#settle();
  }

  async stop() {
    if (this.isReady && this.hasDatabase) {
      this.isFrozen = false;
      await this.#settle();
      await this.parts.ledger.close();
    }
    await this.kill();
  }

  async kill() {
    this.#isDead = true;
    this.parts.intake.abort();
    await this.parts.intake.idle();
    await this.world.release(this.store);
  }

  /** Wakes the intake if its pause is over, and waits until it is done or pauses again. */
  async #settle() {
    const due = this.#sleepers.filter(({ until }) => until <= this.world.now);
    for (const { wake } of due) wake();
    if (this.#sleepers.length > 0) return;
    const sleeps = new Promise((resolve) => this.#onSleep = resolve);
    await Promise.race([this.parts.intake.idle(), sleeps]);
  }

  #pause(ms, signal) {
    if (signal?.aborted || this.hasDatabase) return Promise.resolve();
    return new Promise((resolve) => {
      // It ends in the next round. The jitter in `ms` would make one seed play in several ways.
      const sleeper = { until: this.world.now + Math.sign(ms) };
      sleeper.wake = () => {
        this.#sleepers = this.#sleepers.filter((other) => other !== sleeper);
        resolve();
      };
      this.#sleepers.push(sleeper);
      signal?.addEventListener("abort", sleeper.wake, { once: true });
      this.#onSleep?.();
    });
  }

  #reachable(store) {
    const guarded = (name) => (...args) => {
      if (this.#isDead) return Promise.reject(new Killed());
      if (!this.hasDatabase) return Promise.reject(new Error("connection refused"));
      if (name === "ping") return Promise.resolve(this.world.now + this.world.databaseLead);
      if (name !== "transaction") return (this.replica ?? store)[name](...args);
      // As a real store, it connects anew after an error.
      return store.transaction(...args).catch((error) => {
        this.replica = undefined;
        throw error;
      });
    };
    return new Proxy(store, {
      get: (_, name) => name === "watchWrites" ? store[name].bind(store) : guarded(name),
    });
  }
}
