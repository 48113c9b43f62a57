/** What the manual promises of the word that nobody watched, of pings, and of a silence's cause. */
import assert from "node:assert/strict";
import { GRAIN_MS } from "./verdicts.js";

const [SECOND, MINUTE] = [1000, 60_000];
const GAP_MS = { never: 15 * MINUTE, always: 45 * MINUTE };
/** A broker that delivers nothing is noticed at the next test, once that has had its time. */
const NOTICED_MS = 75 * SECOND;
const PING_EVERY_MS = 30 * SECOND;

export class OwnAlarms {
  /** Each is `{ from, to }`, with `isTold` or `isExcused` once that is so. */
  #gaps = [];

  constructor(world, verdicts, seen) {
    Object.assign(this, { world, verdicts, seen });
    this.listenedAt = this.pingedAt = this.troubleAt = world.now;
  }

  /** A file's only clock is its machine's, so a wrong one makes gaps and hides them. */
  get #hasTrueTimes() {
    return !this.world.folder || !this.world.hadWrongClock;
  }

  /** Also between two rounds, since a worker may listen for less than one. */
  look() {
    const { now, isListening, broker, lives } = this.world;
    const state = [
      isListening,
      broker.isUp,
      broker.carries,
      ...lives.map(({ canStore, hasDatabase, isFrozen }) => [canStore, hasDatabase, isFrozen]),
    ].join();
    if (state !== this.state) Object.assign(this, { state, changedAt: now });
    if (isListening && now - this.listenedAt > GAP_MS.never / 2) {
      this.#gaps.push({ from: this.listenedAt, to: now, isExcused: this.isInToldOutage });
    }
    if (isListening) this.listenedAt = now;
    // A worker that lives for less than a second leaves no record.
    if (isListening && now - this.changedAt >= SECOND) this.isInToldOutage = false;
  }

  check() {
    const { now, isListening, receiver, broker } = this.world;
    this.look();
    const isFailing = receiver !== "takes it" || this.lastOutcome !== "taken" && this.lastOutcome;
    if (
      !isListening || isFailing || broker.isCongested || this.verdicts.undisturbedMs <= GRAIN_MS
    ) {
      this.troubleAt = now;
    }
    const dueAt = Math.max(this.pingedAt, this.troubleAt) + PING_EVERY_MS;
    assert.ok(now <= dueAt + Math.max(2 * GRAIN_MS, this.world.roundMs), "no ping is sent");
  }

  pinged(life) {
    const { now, isListening } = this.world;
    this.look();
    const hasNoticed = now - Math.max(this.changedAt, life.bootedAt) > NOTICED_MS;
    assert.ok(isListening || !hasNoticed, "a ping is sent while nobody listens");
    this.pingedAt = now;
    this.seen.add("pinged");
  }

  /** After a restore or a copy. */
  excuseThePast() {
    for (const gap of this.#gaps) gap.isExcused = true;
    Object.assign(this, { isInToldOutage: true, changedAt: this.world.now });
  }

  requested(life, { title, message }, { arrives, outcome }) {
    this.lastOutcome = outcome ?? "died";
    if (/^The \w+ is down|^A worker is away/.test(title) && outcome !== "refused") {
      const isFromItsStart = this.world.now - this.listenedAt < GAP_MS.always + 10 * MINUTE;
      this.isInToldOutage ||= isFromItsStart;
    }
    if (title.startsWith("No device is heard")) this.#checkCause(life, message);
    if (!title.startsWith("Nothing was watched") || !this.#hasTrueTimes) return;
    this.seen.add("told that nobody watched");
    this.look();
    const count = message.match(/Nothing was watched/g).length;
    const untold = this.#gaps.filter(({ from, to, isTold }) =>
      to - from >= GAP_MS.never && !isTold
    );
    assert.ok(untold.length >= count, `false, or told twice: ${message}`);
    for (const gap of untold.slice(-count)) {
      gap.isTold = outcome === "taken";
      gap.hasArrived ||= arrives;
    }
  }

  #checkCause(life, message) {
    const { now, garbledAt = -Infinity, beatMs, lives } = this.world;
    const isRejected = message.includes("Messages are being rejected");
    this.seen.add(isRejected ? "blamed the firmware" : "blamed the network");
    assert.notEqual(isRejected, message.includes("Look at"), message);
    if (isRejected) assert.ok(now - garbledAt <= 25 * 60 * MINUTE, `false: ${message}`);
    const hasSeenIt = lives.length === 1 && garbledAt > life.bootedAt &&
      life.rejectedAt === garbledAt;
    assert.ok(isRejected || !hasSeenIt || now - garbledAt > beatMs / 2, `false: ${message}`);
  }

  get unhealed() {
    const isOwed = ({ from, to, hasArrived, isExcused }) =>
      this.#hasTrueTimes && to - from >= GAP_MS.always + GRAIN_MS && !hasArrived && !isExcused;
    return this.#gaps.filter(isOwed).map(({ from, to }) => `a gap of ${to - from} ms is not told`);
  }
}
