/** What must hold whatever happens. The world reports here all that it does and sees. */
import assert from "node:assert/strict";
import { OffTimes } from "./off_times.js";
import { OwnAlarms } from "./own_alarms.js";
import { Receiver } from "./receiver.js";
import { GRAIN_MS, Verdicts } from "./verdicts.js";

const [OK, LOST] = [1, 3];
const MINUTE = 60_000;

export class Promises {
  /** All that has reached a receiver. */
  messages = [];
  /** Each kind of thing that was seen to happen, so that a test can tell that it is not idle. */
  seen = new Set();

  constructor(world) {
    this.world = world;
    this.verdicts = new Verdicts(world, this.seen);
    this.offTimes = new OffTimes(world, this.verdicts, this.seen);
    this.ownAlarms = new OwnAlarms(world, this.verdicts, this.seen);
  }

  get #ids() {
    return this.world.devices.map(({ announcement }) => announcement.device.id);
  }

  booted() {
    // An address that is used again counts as a new receiver.
    const { NOTIFY_URL: url } = this.world.settings;
    if (this.receiver?.url !== url) {
      this.receiver = Object.assign(new Receiver(this.world, this.verdicts, this.seen), { url });
    }
    this.shortestMs = Math.min(
      this.shortestMs ?? Infinity,
      Number(this.world.lostAfter) || Infinity,
    );
    this.verdicts.booted();
    this.receiver.booted();
  }

  /** A mute ends by the clock, so a wrong one may end it early. */
  clockChanged() {
    this.verdicts.disturbed();
    this.receiver?.clockChanged();
    for (const id of this.#ids) this.verdicts.device(id).mutedUntil = undefined;
  }

  edited(id, { mute }) {
    this.verdicts.edited(id);
    if (mute === undefined) return;
    const clocksAreRight = this.world.machines.every(({ offset }) => offset === 0);
    this.verdicts.device(id).mutedUntil = mute && clocksAreRight
      ? this.world.now + mute
      : undefined;
  }

  /**
   * Gives a function for afterwards. Nothing is known of a forgotten device but the backup's word.
   * Nor of `strangers`, which only a wrong clock connects with the backup.
   */
  async beforeRestore(strangers) {
    const before = await this.world.store.find({});
    return async () => {
      this.verdicts.countAnew();
      this.ownAlarms.excuseThePast();
      const after = await this.world.store.summaries(this.#ids);
      for (const id of this.#ids) {
        Object.assign(this.verdicts.device(id), { version: undefined, lossesAlone: 0 });
        if (after.has(id) && before.some((place) => place.id === id) && !strangers.has(id)) {
          continue;
        }
        this.seen.add("added by restore");
        const isMarked = after.get(id)?.status_id === LOST;
        Object.assign(this.verdicts.device(id), { isMarked, mutedUntil: undefined });
      }
    };
  }

  requested(life, notification, fate) {
    const { title, message } = notification;
    assert.doesNotMatch(message, /last seen (just now|in the future|never)/);
    if (fate.arrives) this.messages.push({ title, message, at: this.world.now });
    this.#checkSilence(message);
    this.#checkStillLost(message);
    this.ownAlarms.requested(life, notification, fate);
    this.receiver.requested(life, notification, fate);
  }

  /** Where all is called silent, no device has been heard for half a timeout. */
  #checkSilence(message) {
    const locations = [...message.matchAll(/^(\w+) is silent:/gm)].map(([, location]) => location);
    for (const { announcement: { device } } of this.world.devices) {
      if (!locations.includes(device.location) && !message.startsWith("No device is")) continue;
      this.seen.add("told of a silent location");
      const { heardAt, isKnown, countsFrom } = this.verdicts.device(device.id);
      // A crash may have taken its last heartbeat, and so may a restore.
      if (!isKnown || countsFrom > heardAt || this.world.crashedAt >= heardAt) continue;
      const quietMs = this.verdicts.listenedMs - heardAt;
      assert.ok(quietMs + GRAIN_MS >= this.shortestMs / 2, `false: ${message}`);
    }
  }

  #checkStillLost(message) {
    if (message.includes("did not wake")) this.seen.add("told that a device did not wake");
    if (/^[^.]* still lost\./.test(message)) this.seen.add("reminded");
    for (const { announcement: { device } } of this.world.devices) {
      if (!new RegExp(`${device.name}: ((still )?lost|did not wake)`).test(message)) continue;
      const { isMarked } = this.verdicts.device(device.id);
      assert.ok(isMarked, `heard since it was lost, yet told: ${message}`);
      this.verdicts.device(device.id).namedAt = this.world.now;
    }
  }

  async check() {
    const stored = await this.world.store.summaries(this.#ids);
    const { lostAfter } = this.world;
    this.shortestMs = typeof lostAfter === "number" ? lostAfter : Infinity;
    await this.#checkVersions();
    this.ownAlarms.check();
    this.offTimes.passTime();
    for (const { announcement: { device } } of this.world.devices) {
      const summary = stored.get(device.id);
      const { status_id, notes } = summary ?? {};
      const timeoutMs = this.#timeoutOf(summary ?? {}, lostAfter);
      if (timeoutMs > 0) this.shortestMs = Math.min(this.shortestMs, timeoutMs);
      this.verdicts.device(device.id).isKnown = status_id !== undefined;
      this.#checkTaughtNothing(this.verdicts.device(device.id), notes);
      this.verdicts.check(device.id, status_id, timeoutMs);
      const isMuted = this.world.lives.some(({ clock }) => notes?.mute?.until > clock.wall());
      const isLost = status_id === LOST;
      this.offTimes.check(device.id, isLost ? notes : undefined, timeoutMs);
      const isExpected = isMuted || notes?.excuse !== undefined;
      this.receiver.check(device, { isLost, isExpected, hasOffTimes: !!notes?.off, timeoutMs });
    }
  }

  /** A loss that was expected or together lengthens no timeout, unless it is the third of a length. */
  #checkTaughtNothing(one, { rhythm, trial } = {}) {
    const hasGrown = rhythm > 1.3 * one.rhythm && !(one.trial?.count >= 2);
    assert.ok(!(hasGrown && one.wasMarked && one.wasTogether), "an outage has taught a rhythm");
    Object.assign(one, { rhythm, trial });
  }

  /** 0 for none. What was learnt is taken from the registry, but must suit the device's true pace. */
  #timeoutOf({ notes, beats }, setting) {
    if (notes?.lostAfter !== undefined) return Math.max(notes.lostAfter, 0);
    if (setting === "unset") return beats === 3 ? 15 * MINUTE : 0;
    if (setting !== "auto") return setting;
    if (notes?.rhythm === undefined) return 0;
    this.seen.add("learnt an interval");
    assert.ok(
      notes.rhythm >= 0.8 * this.world.beatMs,
      `an interval of ${notes.rhythm} ms is learnt`,
    );
    return 3.4 * notes.rhythm;
  }

  /** What is not yet as it should be, once all has healed. */
  async unhealed() {
    const { store, fleetTopic, lostAfter } = this.world;
    const stored = await store.summaries(this.#ids);
    const isWatched = (id) => this.#timeoutOf(stored.get(id) ?? {}, lostAfter) > 0;
    return [
      ...this.#ids.filter((id) => stored.get(id)?.status_id !== OK).map((id) => `${id} is not ok`),
      ...this.#ids.filter((id) => lostAfter !== "auto" && !isWatched(id))
        .map((id) => `${id} is not watched`),
      ...[...this.receiver.believes.keys()].map((id) => `${id} is still believed lost`),
      ...this.#openOutages.map((outage) => `the end of the outage is not told: ${outage}`),
      ...this.ownAlarms.unhealed,
      ...fleetTopic.counts.ok === this.#ids.length ? [] : ["the fleet topic is out of date"],
    ];
  }

  /** A message that a worker has held undoes nothing that its device has announced since. */
  async #checkVersions() {
    if (this.world.hadWrongClock || !this.world.devices.some(({ version }) => version)) return;
    for (const { details: { id, description } } of await this.world.store.devices({})) {
      const one = this.verdicts.device(id);
      const version = parseInt(description) || 0;
      assert.ok(!(version < one.version), `${id} went back to version ${version}`);
      one.version = version;
    }
  }

  /** The outages that the first machine's worker has told of, and not of their end. */
  get #openOutages() {
    return [...this.receiver.outages].filter((outage) => outage.endsWith(" of a"));
  }
}
