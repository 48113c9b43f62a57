/** Tells everyone what became of a message: metrics, log, events and rejections. */
import { getLogger } from "@logtape/logtape";
import { eventView } from "../fleet/events.ts";
import { describeChanges } from "../fleet/wording.ts";
import type { Observer } from "../intake/intake.ts";
import type { Item } from "../intake/item.ts";
import type { Changed, Result, Unchanged } from "../intake/result.ts";
import { type Clock, type Monotonic, msSince } from "../lib/clock.ts";
import { Recent } from "../lib/recent.ts";
import { Throttle } from "../lib/throttle.ts";
import type { Link, Sender } from "../mqtt/link.ts";
import type { Details } from "../protocol/announcement.ts";
import { macDigits } from "../protocol/ids.ts";
import { capped } from "../protocol/parse.ts";
import { salvage } from "../protocol/salvage.ts";
import { type Change, type Device, type HistoryEntry, isOfStatus } from "../registry/records.ts";
import { Metrics } from "./metrics.ts";
import { reasonKey, Rejections } from "./rejections.ts";
import { TurnedAway } from "./turned_away.ts";

const log = getLogger("discovery");

/** The problems of a device that changes with nearly every message. */
const RESTLESS = ["flapping", "shared_id"];

/** The latest of each kind. */
export type Refusals = Partial<
  Record<"rejected" | "turnedAway", { ageMs: number; reason: string }>
>;

export class Reporter implements Observer {
  readonly metrics = new Metrics();
  readonly rejections = new Rejections();
  readonly turnedAway: TurnedAway;
  link: Link | undefined;
  /** Called when this worker has marked a device lost, or brought one back. */
  onStatusChange: (() => void) | undefined;
  readonly #latest: Partial<Record<keyof Refusals, { at: Monotonic; reason: string }>> = {};
  #hasWarnedOfEmpty = false;
  readonly #logLimit = new Throttle({ windowMs: 60_000, perKey: 20, total: 60 });
  readonly #noticeLimit = new Throttle({ windowMs: 60_000, perKey: 1, total: 1 });
  readonly #alteredLimit = new Throttle({ windowMs: 86_400_000, perKey: 1, total: 20 });
  /** For each sender, the rejection that was logged last. A repeat is not logged. */
  readonly #logged = new Recent<string, string>(4000);
  readonly #publishLimit = new Throttle({ windowMs: 10_000, perKey: 20, total: 100 });

  constructor(readonly clock: Clock) {
    this.turnedAway = new TurnedAway(clock);
  }

  get latestRefusals(): Refusals {
    return Object.fromEntries(
      Object.entries(this.#latest).map((
        [kind, { at, reason }],
      ) => [kind, { ageMs: msSince(at, this.clock), reason }]),
    );
  }

  clientTurnedAway(sender: Sender, cause: string): void {
    this.turnedAway.add(sender, cause);
    this.#latest.turnedAway = { at: this.clock.monotonic(), reason: cause };
  }

  committed(seconds: number): void {
    this.metrics.observeCommit(seconds);
  }

  retried(): void {
    this.metrics.retries++;
  }

  settled({ message, delivery }: Item, result: Result): void {
    const announcement = delivery?.announcement;
    this.metrics.messages[result.outcome]++;
    if (result.outcome === "rejected") {
      this.rejected(message, result.reasons, announcement?.mac_address);
      if (result.recovery) this.#changed(result.recovery.device, result.recovery.entry);
    } else if (!announcement) {
      this.#empty("clearsRetained" in result && result.clearsRetained === true);
    } else {
      this.#logged.delete(announcement.mac_address);
      if (result.outcome !== "ignored") this.rejections.mend(announcement.mac_address);
      this.#accepted(announcement.device, result);
    }
  }

  #empty(clearsRetained: boolean): void {
    if (clearsRetained || this.#hasWarnedOfEmpty) return log.debug("ignored an empty message");
    this.#hasWarnedOfEmpty = true;
    log.warn(
      "ignored an empty message. Unless someone has cleared a retained one, a device's JSON " +
        "printer may have run out of memory; give it a larger buffer",
    );
  }

  #accepted(device: Details, result: Changed | Unchanged): void {
    const { id, name } = device;
    const { was = {}, are = {} } = result.problems ?? {};
    if (result.altered) this.#altered(result.altered);
    const isRestless = RESTLESS.some((kind) => kind in was);
    if (!("entry" in result)) log.debug("{outcome} {id}", { outcome: result.outcome, id });
    else {
      this.metrics.warnings += result.warnings;
      this.#changed(result.device, result.entry, isRestless ? "debug" : "info");
    }
    for (const [kind, problem] of Object.entries(are)) {
      // When boards take turns, the problems of one would be new with every other message.
      const isNew = !(kind in was) && (!isRestless || RESTLESS.includes(kind));
      if (!isNew || !this.#takeLogLine(id)) continue;
      log.warn('"{name}" ({id}): {problem}', { name, id, kind, problem });
    }
  }

  lost(entry: HistoryEntry, device: Device): void {
    const { id, name } = device.details;
    const [{ expected, did_not_wake }] = entry.changes;
    if (expected) log.info('lost "{name}" ({id}), as expected', { name, id });
    else if (did_not_wake) log.warn('"{name}" ({id}) did not wake', { name, id });
    else log.warn('lost "{name}" ({id})', { name, id });
    this.#publishEvent(entry, device);
  }

  #changed(device: Device, entry: HistoryEntry, level: "info" | "debug" = "info"): void {
    const { id, name } = device.details;
    const { type } = entry;
    if (type === "created") log.info('created "{name}" ({id})', { name, id });
    else {
      const changes = capped(describeChanges({ changes: entry.changes })).join("; ");
      log[level]('{type} "{name}" ({id}): {changes}', { type, name, id, changes });
    }
    this.#publishEvent(entry, device);
  }

  #altered(changes: Change[]): void {
    const what = capped(describeChanges({ changes })).join("; ");
    if (!this.#alteredLimit.allow(what)) return;
    log.warn("the database stores another value than was announced: {what}", { what });
  }

  #publishEvent(entry: HistoryEntry, { details, presence }: Device): void {
    if (isOfStatus(entry)) this.onStatusChange?.();
    const { name, location } = details;
    const event = eventView(entry, { name, location, mac_address: presence?.mac_address ?? null });
    this.link?.publish("events", entry.device_id, JSON.stringify(event));
  }

  /** Tells of a rejection without counting it. */
  rejected(
    { payload, size }: { payload: Uint8Array; size: number },
    reasons: string[],
    known?: string,
  ): void {
    const { mac: found, start } = salvage(payload);
    const mac = known ?? found ?? null;
    const feedback = { time: new Date(this.clock.wall()).toISOString(), mac_address: mac, reasons };
    this.rejections.add({ ...feedback, payload_bytes: size, payload_start: start });
    this.#latest.rejected = { at: this.clock.monotonic(), reason: reasons[0] };

    const key = mac ? macDigits(mac) : "unknown";
    if (this.#publishLimit.allow(key)) {
      this.link?.publish("rejected", key, JSON.stringify(feedback));
    }
    const repeat = reasonKey(reasons);
    if (this.#logged.get(mac ?? repeat) === repeat || !this.#takeLogLine(key)) return;
    this.#logged.set(mac ?? repeat, repeat);
    log.warn("rejected a message from {mac}: {reasons}", {
      mac: mac ?? "an unknown MAC",
      reasons: reasons.join("; "),
    });
  }

  /** Uses up one of the lines that may be logged this minute. False if none is left. */
  #takeLogLine(sender: string): boolean {
    if (this.#logLimit.allow(sender)) return true;
    if (this.#noticeLimit.allow("")) {
      log.warn("too many rejections and problems to log them all; see the status page");
    }
    return false;
  }
}
