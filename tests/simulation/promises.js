/** What must hold whatever happens, judged by what really happened and not by the registry. */
import assert from "node:assert/strict";

const [OK, LOST] = [1, 3];
const [SECOND, MINUTE] = [1000, 60_000];
/** The world moves in rounds of five seconds, so its own count may be a round out at either end. */
const GRAIN_MS = 10 * SECOND;
/** The first message leaves within 15 seconds; a dead worker's turn lasts a minute at most. */
const FIRST_WORD_MS = 15 * SECOND + MINUTE;
const LONGEST_BACK_OFF_MS = { refused: 5 * MINUTE, unknown: 60 * MINUTE };

export class Promises {
  /** For how long any worker has listened, in all and since the last break. */
  listenedMs = 0;
  unbrokenMs = 0;
  disturbances = 0;
  /** All that has reached a receiver. */
  messages = [];
  /** Each kind of thing that was seen to happen, so that a test can tell that it is not idle. */
  seen = new Set();
  #devices = new Map();
  #receivers = new Map();

  constructor(world) {
    this.world = world;
  }

  #device(id) {
    if (!this.#devices.has(id)) {
      this.#devices.set(id, { heardAt: 0, countsFrom: 0, forfeitedMs: 0, hearings: 0 });
    }
    return this.#devices.get(id);
  }

  /** `believes` has, for each device that it takes for lost, how often that had been heard. */
  #receiver(host = new URL(this.world.settings.NOTIFY_URL).host) {
    if (!this.#receivers.has(host)) {
      const empty = { believes: new Map(), unsure: new Set(), outages: new Set() };
      this.#receivers.set(host, { ...empty, quietUntil: 0 });
    }
    // An address that is used again counts as a new receiver.
    for (const other of this.#receivers.keys()) if (other !== host) this.#receivers.delete(other);
    return this.#receivers.get(host);
  }

  passTime(ms) {
    const { lives } = this.world;
    const listeners = lives.filter((life) => life.isListening);
    if (listeners.length > 0) this.listenedMs += ms;
    for (const life of listeners) life.listenedMs = (life.listenedMs ?? 0) + ms;
    if (listeners.length === 0 || listeners.length < lives.length) this.disturbed();
    else this.unbrokenMs += ms;
  }

  disturbed() {
    this.unbrokenMs = 0;
    this.disturbances++;
    // A round's listening may be lost on either side of a break.
    if (this.disturbedAt === this.listenedMs) return;
    this.disturbedAt = this.listenedMs;
    for (const one of this.#devices.values()) one.forfeitedMs += GRAIN_MS;
  }

  /** Under a clock that has gone back, a worker cannot tell how much of a wait is over. */
  booted() {
    this.disturbed();
    if (!this.world.hadWrongClock) return;
    const receiver = this.#receiver();
    receiver.lastAt = this.world.now;
    receiver.quietUntil = this.world.now + (receiver.waitMs ?? 0);
  }

  ended(life, cleanly) {
    this.disturbed();
    if (cleanly) return;
    const forfeitedMs = Math.min(life.listenedMs ?? 0, 30 * MINUTE);
    for (const one of this.#devices.values()) one.forfeitedMs += forfeitedMs;
  }

  heard(id) {
    const one = this.#device(id);
    Object.assign(one, { heardAt: this.listenedMs, isMarked: false, hearings: one.hearings + 1 });
    Object.assign(one, { countsFrom: this.listenedMs, forfeitedMs: 0 });
  }

  #countAnew(id) {
    Object.assign(this.#device(id), { countsFrom: this.listenedMs, forfeitedMs: 0 });
    // Until the next look at the registry, which an edit may have changed.
    this.#device(id).isWatched = false;
  }

  edited(id, { mute }) {
    this.#countAnew(id);
    if (mute === undefined) return;
    // A wrong clock may end a mute early, so only one under a steady clock is held to its word.
    this.#device(id).mute = mute &&
      { until: this.world.now + mute, disturbances: this.disturbances };
  }

  copied() {
    for (const id of this.#devices.keys()) this.#countAnew(id);
  }

  /**
   * Gives a function for afterwards. Nothing is known of a forgotten device but the backup's word.
   * Nor of `strangers`, which only a wrong clock connects with the backup.
   */
  async beforeRestore(strangers) {
    const before = await this.world.store.find({});
    return async () => {
      this.copied();
      this.disturbances++;
      for (const { details: { id, status_id } } of await this.world.store.devices({})) {
        if (before.some((place) => place.id === id) && !strangers.has(id)) continue;
        this.seen.add("added by restore");
        this.#device(id).isMarked = status_id === LOST;
        this.#receiver().unsure.add(id);
        if (status_id === LOST) this.#device(id).mayGoUntold = true;
      }
    };
  }

  markedLost(id) {
    const one = this.#device(id);
    Object.assign(one, { isMarked: true, mayGoUntold: false });
    one.losses = (one.losses ?? 0) + 1;
    one.silentMs = this.listenedMs - one.heardAt;
    this.seen.add("marked lost");
  }

  requested(host, life, { title, message, devices }, { arrives, outcome, retryAfterMs = 0 }) {
    const receiver = this.#receiver(host);
    receiver.waitMs = Math.max(retryAfterMs, LONGEST_BACK_OFF_MS[outcome] ?? 0);
    if (outcome !== "taken") receiver.quietUntil = this.world.now + receiver.waitMs;
    receiver.lastAt = this.world.now;
    const [, part, state] = /^The (broker|database) is (down|back)/.exec(title) ?? [];
    if (part && arrives) {
      assert.equal(this.world[`${part}Up`], state === "back", `false: ${title}`);
      // Of the broker, any worker tells for all.
      if (part === "broker") receiver.outages.delete("broker of a");
      receiver.outages[state === "down" ? "add" : "delete"](`${part} of ${life.machine.name}`);
      this.seen.add(title);
    }
    assert.doesNotMatch(message, /last seen (just now|in the future|never)/);
    if (arrives) this.messages.push({ title, message, at: this.world.now });
    this.#checkSilence(message);
    if (title.endsWith("still lost")) this.#checkReminder(message);
    for (const one of devices) {
      if (arrives) this.#told(receiver, one, message);
      if (outcome === "taken") receiver.unsure.delete(one.id);
      else if (outcome !== "refused") receiver.unsure.add(one.id);
    }
  }

  /** A location that is called silent has no watched device that we have heard of late. */
  #checkSilence(message) {
    const [, location, seconds] = /^(\w+) is silent:(?:.* for (\d+) s$)?/m.exec(message) ?? [];
    for (const { announcement: { device } } of this.world.devices) {
      const one = this.#device(device.id);
      if (device.location !== location || !one.isWatched) continue;
      this.seen.add("told of a silent location");
      const quietMs = this.listenedMs - one.heardAt;
      assert.ok(
        one.isMarked || quietMs + GRAIN_MS >= SECOND * (seconds ?? 30),
        `false: ${message}`,
      );
    }
  }

  #checkReminder(message) {
    this.seen.add("reminded");
    for (const { announcement: { device } } of this.world.devices) {
      if (!message.includes(`${device.name}: lost`)) continue;
      assert.ok(this.#device(device.id).isMarked, `heard since it was lost, yet told: ${message}`);
    }
  }

  #told({ believes, unsure }, { id, name, status }, message) {
    const one = this.#device(id);
    this.seen.add(`told ${status}`);
    if (!unsure.has(id)) {
      assert.notEqual(believes.has(id), status === "lost", `no news, yet told: ${message}`);
    }
    if (status === "lost") {
      assert.ok(one.isMarked, `heard since it was lost, yet told: ${message}`);
      const isMuted = one.mute?.until > this.world.now &&
        one.mute.disturbances === this.disturbances;
      assert.ok(!isMuted || this.world.machines[1].life, `muted, yet told: ${message}`);
      return believes.set(id, one.hearings);
    }
    const isCalledBack = message.includes(`${name}: back`);
    if (isCalledBack) {
      this.seen.add("told back");
      assert.ok(one.hearings > (believes.get(id) ?? 0), `not heard, yet told: ${message}`);
    }
    believes.delete(id);
  }

  async check() {
    const stored = await this.world.store.watched({});
    const summaries = await this.world.store.summaries(stored.map(({ id }) => id));
    const usualMs = parseInt(this.world.settings.LOST_AFTER) * SECOND;
    for (const [id, one] of this.#devices) {
      const status = summaries.get(id)?.status_id;
      const timeoutMs = stored.find((other) => other.id === id)?.notes.lostAfter ?? usualMs;
      if (one.silentMs !== undefined) {
        assert.ok(one.silentMs >= timeoutMs, `${id} is lost after ${one.silentMs} ms of listening`);
        one.silentMs = undefined;
      }
      if (status === LOST) assert.ok(one.isMarked, `${id} is lost, though it was heard since`);
      if (status === OK && timeoutMs > 0) this.#checkNotLate(id, one, timeoutMs);
      one.isWatched = status === OK && timeoutMs > 0;
      if (status !== one.status) one.newsSince = undefined;
      one.status = status;
      const { mute } = summaries.get(id)?.notes ?? {};
      const isMuted = this.world.lives.some(({ clock }) => mute?.until > clock.wall());
      if (isMuted && status === LOST) one.newsSince = undefined;
      else this.#checkTold(id, one, status === LOST, timeoutMs);
    }
  }

  #checkNotLate(id, { countsFrom, forfeitedMs }, timeoutMs) {
    const silentMs = this.listenedMs - countsFrom;
    const slackMs = timeoutMs / 2 + GRAIN_MS;
    // A worker gives no verdict in the round in which it begins to listen.
    if (this.unbrokenMs <= 2 * GRAIN_MS) return;
    assert.ok(
      silentMs <= 2 * timeoutMs + slackMs + forfeitedMs,
      `${id} is ok after ${silentMs} ms`,
    );
    const unbrokenMs = Math.min(silentMs, this.unbrokenMs);
    assert.ok(unbrokenMs <= 2 * timeoutMs + slackMs, `${id} is ok after ${unbrokenMs} ms unbroken`);
  }

  #checkTold(id, one, isLost, timeoutMs) {
    const { now, settings } = this.world;
    const receiver = this.#receiver();
    const isNews = receiver.believes.has(id) !== isLost && !(isLost && one.mayGoUntold);
    if (!isNews || this.unbrokenMs === 0) return one.newsSince = undefined;
    one.newsSince ??= now;
    const calmMs = settings.NOTIFY_CALM === "true" ? (one.losses >= 3 ? 4 : 0.5) * timeoutMs : 0;
    const from = Math.max(one.newsSince + calmMs, receiver.quietUntil, receiver.lastAt ?? 0);
    const longestMs = parseInt(settings.NOTIFY_EVERY) * SECOND + FIRST_WORD_MS + GRAIN_MS;
    assert.ok(now - from <= longestMs, `the receiver is not told that ${id} is lost: ${isLost}`);
  }

  /** Until when the receiver may rightly be left waiting. */
  get quietUntil() {
    return this.#receiver().quietUntil;
  }

  /** Once all is quiet, with the first machine's worker running. */
  checkAtRest() {
    const open = [...this.#receiver().outages].filter((outage) => outage.endsWith(" of a"));
    assert.deepEqual(open, [], "the end of an outage is not told");
  }
}
