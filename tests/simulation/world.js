/** A gateway's surroundings, and all that can happen to them. `promises.js` watches. */
import { parseConfig } from "../../src/config/config.ts";
import { editDevice } from "../../src/fleet/admin.ts";
import { forget } from "../../src/fleet/forget.ts";
import { copyRegistry } from "../../src/fleet/copy.ts";
import { restoreDevices } from "../../src/fleet/restore.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { restoreFile } from "../../src/stores/files/restore.ts";
import { device, idOf, range } from "../support/devices.js";
import { storeAt } from "../support/stores.js";
import { Broker } from "./broker.js";
import { GARBLED, Killed, Life } from "./gateway.js";
import { isSwitchedOff, OFF } from "./off_times.js";
import { Promises } from "./promises.js";

export const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
export const LOCATIONS = ["Barn", "Barn", "Barn", "Cellar"];
const START = Date.UTC(2027, 0, 1);
const IN_A_GROUP = {
  DATABASE_URL: "postgres://server.invalid/registry",
  MQTT_URL: "mqtt://broker.invalid",
  MQTT_SHARE_GROUP: "all",
};
const RETRY_AFTER_MS = 20 * MINUTE;

/** What the receiver does with a request. */
export const RECEIVERS = {
  "takes it": { arrives: true, outcome: "taken" },
  "refuses": { outcome: "refused" },
  "asks to wait": { outcome: "refused", retryAfterMs: RETRY_AFTER_MS },
  "answers too late": { arrives: true, outcome: "unknown" },
  "never gets it": { outcome: "unknown" },
  "takes it as the power fails": { arrives: true },
  "never gets it, as the power fails": {},
};

/** A machine's offset from the true time, after a boot or a step. */
export const CLOCKS = {
  "right": () => 0,
  "as it was": (machine) => machine.offset,
  "an hour behind": () => -HOUR,
  "a day ahead": () => DAY,
  "as it was last saved": (machine, now) => machine.lastWall - 3 * MINUTE - now,
  "as it was at the stop": (machine, now) => machine.lastWall - now,
  "as at the last boot": (machine, now) => machine.bootWall - now,
  "1970": (_, now) => 10 * SECOND - now,
};

export class World {
  now = START;
  roundMs = 5 * SECOND;
  beatMs = 30 * SECOND;
  broker = new Broker();
  databaseUp = true;
  /** @type {any} What the topic `fleet` has. */
  fleetTopic;
  /** @type {string | undefined} */
  folder;
  receiver = "takes it";
  settings = {
    LOST_AFTER: "100s",
    NOTIFY_URL: "http://first.invalid/",
    NOTIFY_EVERY: "10s",
    PING_URL: "http://monitor.invalid/",
  };
  devices = LOCATIONS.map((location, i) => ({
    announcement: { ...device(i + 1, { location }), sensors: [], actors: [] },
    phaseMs: i * this.roundMs,
    isAlive: true,
  }));
  machines = ["a", "b"].map((name) => {
    const keep = (exists) => outageNote.since = exists ? outageNote.since ?? wall() : undefined;
    const wall = () => this.now + this.machines.find((one) => one.name === name).offset;
    const outageNote = { keep };
    const session = { clientId: name, queue: [], unacknowledged: new Set(), lastAcknowledged: [] };
    return { name, offset: 0, lastWall: START, bootWall: START, outageNote, ...session };
  });
  promises = new Promises(this);
  /** What a command goes by. */
  clock = { wall: () => this.now + this.machines[0].offset };
  hadWrongClock = false;
  #files = 0;
  #failure;
  #realRandom = Math.random;

  /** With a `folder`, the registry is a SQLite file. Without, a store in memory plays a server. */
  static async start(folder, settings, more = {}) {
    const world = Object.assign(new World(), { folder }, more);
    Object.assign(world.settings, settings);
    // Or the jitter in the worker's retries would make one seed play in several ways.
    Math.random = () => 0.5;
    await world.#use(await world.#newRegistry());
    await world.boot(0, "right");
    return world;
  }

  get lives() {
    return this.machines.flatMap(({ life }) => life ?? []);
  }

  get isListening() {
    const { works, members } = this.broker;
    return works && members.length > 0 && members.every(({ life }) => life?.canStore);
  }

  get canNotify() {
    return this.lives.some((life) => life.canStore && !life.replica);
  }

  /** As the workers read the setting. */
  get lostAfter() {
    return parseConfig(this.settings, "a").lostAfter;
  }

  get isCalm() {
    return this.settings.NOTIFY_CALM === "true";
  }

  /** By how much the database's clock is ahead. A file goes by its machine's. */
  get databaseLead() {
    return this.folder ? this.machines[0].offset : 0;
  }

  async run(ms) {
    for (const end = this.now + ms; this.now < end;) {
      const roundEnd = this.now + this.roundMs;
      for (const life of this.lives) life.noticeBroker();
      await this.#deliver();
      while (this.now < roundEnd) {
        await this.#runTimersUntil(this.broker.isCongested ? this.now + SECOND : roundEnd);
        if (this.broker.isCongested) await this.#deliver(true);
      }
      this.promises.verdicts.passTime(this.roundMs);
      await this.#beat();
      if (this.#failure) throw this.#failure;
      await this.promises.check();
    }
  }

  die(n) {
    this.devices[n].isAlive = false;
  }

  heal(n) {
    Object.assign(this.devices[n], { isAlive: true, isGarbled: false, hasTimeSwitch: false });
  }

  /** The device is put on a time switch, and the registry is told of that. */
  async timeSwitch(n) {
    this.devices[n].hasTimeSwitch = true;
    await this.edit(n, { off: OFF });
  }

  /** A firmware update breaks every device's message, or mends it. */
  garble(isGarbled) {
    for (const one of this.devices) one.isGarbled = isGarbled;
  }

  /** No worker runs for so long. The first then boots with that clock, which is set a little later. */
  async switchOff(ms, how, clock = "right") {
    for (const m of [0, 1]) await this.end(m, how);
    this.retire(1);
    await this.run(ms);
    await this.boot(0, clock);
    if (clock === "right") return;
    await this.run(2 * MINUTE);
    this.step(0, "right");
  }

  /** As on weak Wi-Fi: it is lost and heard again, several times. */
  async dropOut(n, times = 3) {
    for (const _ of range(times)) {
      this.die(n);
      await this.run(2 * MINUTE);
      this.heal(n);
      await this.run(this.beatMs);
    }
  }

  power(location, isOn) {
    for (const one of this.devices) {
      if (one.announcement.device.location === location) one.isAlive = isOn;
    }
  }

  /** Ends the machine's worker by `how`: "stop" or "kill". */
  async end(m, how) {
    const machine = this.machines[m];
    const { life } = machine;
    if (!life) return;
    machine.life = undefined;
    machine.lastWall = life.clock.wall();
    const isClean = how === "stop" && life.hasDatabase;
    if (!isClean) this.crashedAt = this.promises.verdicts.listenedMs;
    this.promises.verdicts.ended(life, isClean);
    await life[how]();
    this.broker.disconnected(machine, isClean);
  }

  async boot(m, clock, how = "kill") {
    // A SQLite file has one worker.
    if (m > 0 && this.folder) return;
    await this.end(m, how);
    const machine = this.machines[m];
    this.step(m, clock);
    machine.bootWall = this.now + machine.offset;
    const store = this.path ? await storeAt(`sqlite:${this.path}`) : this.store;
    const where = this.path ? { DATABASE_URL: `sqlite:${this.path}` } : IN_A_GROUP;
    const env = { ...this.settings, ...where, MQTT_CLIENT_ID: machine.clientId };
    machine.life = new Life(this, machine, store, env);
    this.broker.sessions.add(machine);
    this.promises.booted();
    await machine.life.start();
    this.promises.ownAlarms.look();
    await this.#deliver();
  }

  step(m, clock) {
    const machine = this.machines[m];
    const offset = CLOCKS[clock](machine, this.now);
    if (offset !== machine.offset) this.promises.clockChanged();
    machine.offset = offset;
    this.hadWrongClock ||= offset !== 0;
  }

  async freeze(m, ms) {
    const { life } = this.machines[m];
    if (!life) return;
    life.isFrozen = true;
    this.promises.verdicts.disturbed();
    await this.run(ms);
    life.isFrozen = false;
    this.promises.verdicts.disturbed();
  }

  async away(part, ms) {
    const [owner, works] = {
      database: [this, "databaseUp"],
      broker: [this.broker, "isUp"],
      quorum: [this.broker, "carries"],
    }[part];
    owner[works] = false;
    await this.run(ms);
    owner[works] = true;
  }

  /** One worker has no database, and keeps what it is sent meanwhile. */
  async cutOff(m, ms) {
    this.machines[m].isCutOff = true;
    this.promises.verdicts.disturbed();
    await this.run(ms);
    this.machines[m].isCutOff = false;
  }

  keepShares(keeps) {
    this.broker.keepsShares = keeps;
  }

  /** Ends the session of a worker that is not running. */
  retire(m) {
    if (!this.machines[m].life) this.broker.sessions.delete(this.machines[m]);
  }

  /** After a failover, the workers' reads stay with a server that no longer follows. */
  async readFromThePast(ms) {
    if (this.path) return;
    await using replica = await storeAt("memory:");
    await copyRegistry(this.store, replica, { clock: this.clock, asBackup: true });
    const leases = { insert: await this.store.leases(), delete: [] };
    await replica.transaction((transaction) => transaction.write({ ...noWrites(), leases }));
    const { lives } = this;
    for (const life of lives) life.replica = replica;
    await this.run(ms);
    for (const life of lives) life.replica = undefined;
  }

  /** The device is flashed, and announces something else from now on. */
  flash(n) {
    const one = this.devices[n];
    one.version = (one.version ?? 0) + 1;
    const device = { ...one.announcement.device, description: `${one.version}` };
    one.announcement = { ...one.announcement, device };
  }

  /** The database is down until the worker is started again. */
  async curedByRestart(ms) {
    this.databaseUp = false;
    await this.run(ms);
    await this.end(0, "stop");
    this.databaseUp = true;
    await this.boot(0, "as it was");
  }

  /** The broker is down until a new container has taken the worker's place. */
  async replacedInOutage(ms) {
    this.broker.isUp = false;
    await this.run(ms);
    await this.end(0, "stop");
    this.broker.isUp = true;
    this.machines[0].clientId += "2";
    await this.boot(0, "as it was");
  }

  /** From now on the devices publish at QoS 1. Several workers would then get them out of order. */
  keepQueue() {
    this.broker.keepsQueue = !!this.folder;
  }

  /** The workers are started again, on a broker that sends their tests past its queue. */
  letProbesOvertake() {
    return this.#whileStopped(() => this.broker.probesOvertake = true);
  }

  /** So much is queued for the worker that a heartbeat takes this long to get through. */
  congest(ms) {
    this.broker.congest(ms / SECOND);
  }

  answer(receiver) {
    this.receiver = receiver;
  }

  /** All workers are restarted, as the manual says. */
  change(name, value) {
    return this.#whileStopped(() => this.settings[name] = value);
  }

  async edit(n, edit) {
    const { store, clock, lostAfter } = this;
    if (await editDevice({ store, clock, lostAfter }, idOf(n + 1), edit)) {
      this.promises.edited(idOf(n + 1), edit);
    }
  }

  async forget(n) {
    await forget(this.store, [idOf(n + 1)]);
    this.promises.edited(idOf(n + 1), { mute: null });
    this.promises.verdicts.device(idOf(n + 1)).lossesAlone = 0;
    this.promises.verdicts.device(idOf(n + 1)).isKnown = false;
    this.saved?.strangers.add(idOf(n + 1));
  }

  async backup() {
    await this.saved?.store.close();
    this.saved = { ...await this.#newRegistry(), strangers: new Set() };
    await copyRegistry(this.store, this.saved.store, { clock: this.clock, asBackup: true });
  }

  /** Beside the running workers on a server, and with them stopped for a file. */
  async restore() {
    if (!this.saved) return;
    const noticeAdded = await this.promises.beforeRestore(
      this.hadWrongClock ? this.saved.strangers : new Set(),
    );
    if (!this.path) {
      await restoreDevices(this.saved.store, this.#amidHeartbeats(), {
        write: true,
        clock: this.clock,
      });
      return await noticeAdded();
    }
    await this.#whileStopped(async () => {
      await this.store.close();
      await restoreFile(this.saved.path, this.path, this.clock.wall());
      this.store = await storeAt(`sqlite:${this.path}`);
      await noticeAdded();
    });
  }

  copy() {
    return this.#whileStopped(async () => {
      const target = await this.#newRegistry();
      await copyRegistry(this.store, target.store, { clock: this.clock });
      await this.store.close();
      await this.#use(target);
      this.promises.verdicts.countAnew();
      this.promises.ownAlarms.excuseThePast();
      for (const n of range(this.devices.length)) this.saved?.strangers.add(idOf(n));
    });
  }

  post(life, notification) {
    const { arrives, outcome, retryAfterMs } = RECEIVERS[this.receiver];
    this.promises.requested(life, notification, { arrives, outcome, retryAfterMs });
    if (outcome) return Promise.resolve({ outcome, words: this.receiver, retryAfterMs });
    Object.assign(this, { receiver: "takes it", diedSendingAt: this.now });
    return this.end(this.machines.indexOf(life.machine), "kill").then(() => {
      throw new Killed();
    });
  }

  onEvent(event) {
    if (event.type === "lost") this.promises.verdicts.markedLost(event.device_id, event.changes[0]);
  }

  onFailure(error) {
    this.#failure ??= error;
  }

  async release(store) {
    if (store !== this.store) await store.close();
  }

  async [Symbol.asyncDispose]() {
    Math.random = this.#realRandom;
    for (const m of [0, 1]) await this.end(m, "kill");
    await this.store.close();
    await this.saved?.store.close();
  }

  /** The store, for a command between whose reading and writing every live device is heard. */
  #amidHeartbeats() {
    const { store } = this;
    // Only once, since a later heartbeat would mend what the command has overwritten.
    let heard;
    const transaction = (work) =>
      (heard ??= this.#beat(() => true)).then(() => store.transaction(work));
    return new Proxy(store, {
      get: (_, name) => name === "transaction" ? transaction : store[name].bind(store),
    });
  }

  /** The clock jumps from one timer to the next. Those of a frozen worker are late. */
  async #runTimersUntil(end) {
    for (;;) {
      const timers = this.lives.filter(({ isFrozen }) => !isFrozen)
        .flatMap((life) => [...life.timers].map((timer) => ({ life, ...timer })));
      const [next] = timers.sort((a, b) => a.at - b.at);
      if (!next || next.at > end) break;
      this.now = Math.max(this.now, next.at);
      next.end();
      await next.life.settle();
    }
    this.now = end;
  }

  async #beat(isDue = ({ phaseMs }) => this.now % this.beatMs === phaseMs) {
    const { verdicts } = this.promises;
    const isOn = (one) => one.isAlive && !(one.hasTimeSwitch && isSwitchedOff(this.now));
    const due = this.devices.filter((one) => isOn(one) && isDue(one));
    if (due.length === 0) return;
    const garbled = {
      announcement: GARBLED,
      onQueued() {},
      onStored: () => this.garbledAt = this.now,
    };
    this.broker.publish(due.map(({ announcement, isGarbled }) =>
      isGarbled ? garbled : {
        announcement,
        onQueued: () => verdicts.queued(announcement.device.id),
        onStored: (arrivedAt) => verdicts.heard(announcement.device.id, arrivedAt),
      }
    ));
    await this.#deliver();
  }

  async #deliver(aSecondIsOver) {
    this.broker.deliver(aSecondIsOver);
    for (const life of this.lives) if (life.parts.intake.backlog.queued > 0) await life.settle();
  }

  async #whileStopped(work) {
    const running = [0, 1].filter((m) => this.machines[m].life);
    for (const m of running) await this.end(m, "stop");
    await work();
    for (const m of running) await this.boot(m, "as it was");
  }

  async #newRegistry() {
    const path = this.folder && `${this.folder}/${++this.#files}.db`;
    return { path, store: await storeAt(path ? `sqlite:${path}` : "memory:") };
  }

  #use({ path, store }) {
    Object.assign(this, { path, store });
  }
}
