/** What one receiver has been told, and what the manual promises it. */
import assert from "node:assert/strict";
import { isSwitchedOff } from "./off_times.js";
import { GRAIN_MS } from "./verdicts.js";

const [SECOND, MINUTE] = [1000, 60_000];
const FIRST_WORD_MS = 15 * SECOND;
/** After a request that failed. A worker that dies in mid-request keeps its turn for a minute. */
const RETRY_MS = { refused: 5 * MINUTE, unknown: 5 * MINUTE, repeat: 60 * MINUTE, died: MINUTE };
const UNIT_MS = { s: SECOND, min: MINUTE, h: 60 * MINUTE, days: 1440 * MINUTE };
const OUTAGES = {
  "The broker is down": ["broker", false],
  "The broker is back": ["broker", true],
  "The database is down": ["database", false],
  "The database is back": ["database", true],
  "A worker is away": ["group", false],
  "No worker is away any more": ["group", true],
};
const ANY_LOCATION = "*";

export class Receiver {
  /** For each device that it takes for lost, how often that had been heard. */
  believes = new Map();
  /** The devices of which it may have been told without the workers knowing so. */
  unsure = new Set();
  /** The locations of which the last word is that they are down. */
  silent = new Set();
  outages = new Set();
  /** For each device whose status it does not know, since when that is so. */
  #untoldSince = new Map();
  #remindableSince = new Map();
  #last;
  #lastMessage;
  /** Of the latest request that rightly keeps news waiting. */
  #heldFrom = 0;

  constructor(world, verdicts, seen) {
    Object.assign(this, { world, verdicts, seen });
  }

  get #everyMs() {
    return parseInt(this.world.settings.NOTIFY_EVERY) * SECOND;
  }

  /** A worker that starts with its clock behind cannot tell how much of a wait is over. */
  booted() {
    if (!this.#last) this.world.diedSendingAt &&= this.world.now;
    const last = this.#lastMessage;
    if (last) last.everyMs = Math.min(last.everyMs, this.#everyMs);
    if (this.#last?.lead > this.world.databaseLead) this.#heldFrom = this.world.now;
  }

  /** A wait for good news goes by the clock. */
  clockChanged() {
    this.clockChangedAt = this.world.now;
  }

  requested(life, { title, message, devices }, { arrives, outcome = "died", retryAfterMs = 0 }) {
    const { now, databaseLead: lead } = this.world;
    const isOfDatabase = OUTAGES[title]?.[0] === "database";
    const request = {
      at: now,
      lead,
      life,
      isOfDatabase,
      outcome,
      retryAfterMs,
      everyMs: this.#everyMs,
    };
    assert.doesNotMatch(title, /lost its latest changes/);
    this.#checkNotSooner(request, this.#last, this.#last?.retryAfterMs, message);
    this.#checkNotSooner(
      request,
      this.#lastMessage,
      Math.min(this.#everyMs, this.#lastMessage?.everyMs),
      message,
    );
    this.#last = request;
    if (outcome !== "refused") this.#lastMessage = request;
    if (outcome !== "taken" || title in OUTAGES || title.startsWith("Nothing was")) {
      this.#heldFrom = now;
    }

    if (arrives) this.#noteOutage(title, life);
    if (arrives) this.#noteSilence(title, message);
    for (const one of devices) {
      if (arrives) this.#told(one, message);
      if (outcome === "taken") this.unsure.delete(one.id);
      else if (outcome !== "refused") this.unsure.add(one.id);
    }
  }

  /** "At most one in `NOTIFY_EVERY`", and `Retry-After` is heeded. */
  #checkNotSooner(request, earlier, ms, message) {
    if (!earlier) return;
    if (request.life !== earlier.life) {
      // Each worker reports the database for itself, and has nowhere to record that.
      if (request.isOfDatabase || earlier.isOfDatabase) return;
      // From one life to the next, only the clock can tell how much time has passed.
      if (request.life.bootLead > earlier.lead || request.lead > earlier.lead) return;
    }
    assert.ok(request.at - earlier.at >= ms, `too soon: ${message}`);
  }

  #noteOutage(title, life) {
    const [part, isEnd] = OUTAGES[title] ?? [];
    if (!part) return;
    const { broker, isListening } = this.world;
    const works = { broker: broker.works, database: life.hasDatabase, group: isListening }[part];
    // It takes a test, and the wait for its answer, to notice that a broker or a worker is amiss.
    // That the database is back shows only at the next try.
    const testedEveryMs = Math.min(this.world.promises.shortestMs, 15 * MINUTE) / 20;
    this.world.promises.ownAlarms.look();
    const lastWorkedAt = Math.max(this.world.promises.ownAlarms.changedAt, life.bootedAt);
    const sinceChangeMs = this.world.now - lastWorkedAt;
    const isTooFresh = part === "database"
      ? !isEnd && this.world.now - life.refusedAt <= GRAIN_MS
      : sinceChangeMs <= (isEnd ? 2.5 * GRAIN_MS + testedEveryMs : GRAIN_MS);
    const isOtherOutage = part === "group" && !(broker.works && life.hasDatabase);
    assert.ok(works === isEnd || isTooFresh || isOtherOutage, `false: ${title}`);
    // Of all but the database, any worker tells for all.
    if (part !== "database") this.outages.delete(`${part} of a`);
    this.outages[isEnd ? "delete" : "add"](`${part} of ${life.machine.name}`);
    this.seen.add(title);
  }

  #noteSilence(title, message) {
    const headings = [...message.matchAll(/^(\w+)( is silent| is mostly down)?:/gm)];
    if (headings.length > 0) this.silent.delete(ANY_LOCATION);
    for (const [, location, isSilent] of headings) {
      this.silent[isSilent ? "add" : "delete"](location);
    }
    if (title.startsWith("No device is heard")) this.silent.add(ANY_LOCATION);
  }

  #told({ id, name, status }, message) {
    const one = this.verdicts.device(id);
    this.seen.add(`told ${status}`);
    this.#untoldSince.delete(id);
    if (!this.unsure.has(id)) {
      assert.notEqual(this.believes.has(id), status === "lost", `no news, yet told: ${message}`);
    }
    if (status === "lost") {
      assert.ok(one.isMarked, `heard since it was lost, yet told: ${message}`);
      assert.ok(!(one.mutedUntil > this.world.now), `muted, yet told: ${message}`);
      assert.ok(
        !one.mustBeExcused || one.editedAt >= one.markedAt,
        `expected, yet told: ${message}`,
      );
      return this.believes.set(id, one.hearings);
    }
    if (message.includes(`${name}: back`)) {
      this.seen.add("told back");
      this.#checkHasSettled(one, message);
      assert.ok(one.hearings > (this.believes.get(id) ?? 0), `not heard, yet told: ${message}`);
    }
    const [, amount, unit] = new RegExp(`${name}: back, gone for (\\d+) (\\w+)`).exec(message) ??
      [];
    if (amount) {
      // The last heartbeats before a crash may not have been written.
      const longestMs = one.goneMs + one.timeoutMs;
      assert.ok(amount * UNIT_MS[unit] <= longestMs, `gone for ${one.goneMs} ms: ${message}`);
      assert.ok(
        (+amount + 1) * UNIT_MS[unit] > one.goneMs / 2 || this.world.hadWrongClock,
        `gone for ${one.goneMs}: ${message}`,
      );
    }
    this.believes.delete(id);
  }

  /** With calm, the return of an unsteady device waits until it has been ok for four timeouts. */
  #checkHasSettled({ lossesAlone, returnedAt, timeoutMs, editedAt }, message) {
    const { isCalm, hadWrongClock, now } = this.world;
    if (!isCalm || hadWrongClock || !(lossesAlone >= 3) || editedAt >= now - GRAIN_MS) return;
    // The setting may just have changed, and its timeout with it.
    if (this.world.lives.some(({ bootedAt }) => now - bootedAt < GRAIN_MS)) return;
    this.seen.add("told of an unsteady device's return");
    assert.ok(now - returnedAt >= 4 * timeoutMs - GRAIN_MS, `not steady yet, but told: ${message}`);
  }

  /** Until when any request may rightly be put off. */
  retryBy(isRepeat) {
    const { outcome, retryAfterMs = 0 } = this.#last ?? {};
    const hasFailed = outcome === "unknown" || outcome === "refused";
    const retryMs = RETRY_MS[isRepeat && hasFailed ? "repeat" : outcome] ?? 0;
    const turnEndsAt = (this.world.diedSendingAt ?? 0) + RETRY_MS.died;
    return Math.max(this.#heldFrom + Math.max(retryMs, retryAfterMs), turnEndsAt);
  }

  /** With the receiver reachable, it knows within 15 seconds and one `NOTIFY_EVERY`. */
  check({ id, location }, { isLost, isExpected, hasOffTimes, timeoutMs }) {
    const { now, canNotify } = this.world;
    const isOff = hasOffTimes && isSwitchedOff(now);
    this.#checkReminded(id, isLost && !isExpected && !isOff && canNotify && this.believes.has(id));
    const isNews = this.believes.has(id) !== isLost && !(isLost && isExpected);
    if (!isNews || !canNotify) return this.#untoldSince.delete(id);
    if (!this.#untoldSince.has(id)) this.#untoldSince.set(id, now);
    const since = this.#untoldSince.get(id);
    const due = isLost
      ? this.#lossIsDue(since, location, timeoutMs)
      : this.#returnIsDue(since, this.verdicts.device(id), timeoutMs);
    const from = Math.max(due, this.retryBy(this.unsure.has(id)));
    assert.ok(
      now - from <= FIRST_WORD_MS + this.#everyMs,
      `the receiver is not told that ${id} is ${isLost ? "lost" : "no longer lost"}`,
    );
  }

  /** A device that stays lost is named again after `NOTIFY_REMIND`, once other news has gone. */
  #checkReminded(id, isOwed) {
    const { now, settings, hadWrongClock } = this.world;
    const remindMs = parseInt(settings.NOTIFY_REMIND) * SECOND;
    if (!isOwed || !remindMs || hadWrongClock) return this.#remindableSince.delete(id);
    if (!this.#remindableSince.has(id)) this.#remindableSince.set(id, now);
    const namedAt = Math.max(this.verdicts.device(id).namedAt ?? 0, this.#remindableSince.get(id));
    const from = Math.max(namedAt + remindMs, this.retryBy(true), this.#last.at);
    assert.ok(now - from <= FIRST_WORD_MS + this.#everyMs, `no reminder of ${id} is sent`);
  }

  #lossIsDue(since, location, timeoutMs) {
    const isCalledSilent = this.silent.has(location) || this.silent.has(ANY_LOCATION);
    if (!isCalledSilent || !this.world.isCalm) return since;
    return Math.max(since, this.world.now - this.verdicts.undisturbedMs) + timeoutMs / 2 + GRAIN_MS;
  }

  #returnIsDue(since, { losses }, timeoutMs) {
    if (!this.world.isCalm) return since;
    const from = Math.max(since, this.clockChangedAt ?? 0);
    if (losses >= 3) return from + 4 * timeoutMs;
    return this.believes.size > 1 ? from + timeoutMs / 2 : since;
  }
}
