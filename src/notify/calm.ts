/** The two rules that hold news back. Neither delays the first word of trouble. */
import { placeOf } from "../fleet/locations.ts";
import type { WallTime } from "../lib/clock.ts";
import { inTurns } from "../lib/lists.ts";
import { type LostAfter, timeoutOf } from "../liveness/deadline.ts";
import { recentLosses, UNSTEADY } from "../liveness/unsteady.ts";
import type { Told } from "../registry/notices.ts";
import { type Member, QUIET_SHARE, type SilentLocations } from "./locations.ts";
import type { News } from "./news.ts";

const STEADY_AFTER_TIMEOUTS = 4;

/** Gives the news that need not wait. */
export async function calmed(
  news: News[],
  silent: SilentLocations,
  told: Told[],
  setting: LostAfter,
  now: WallTime,
): Promise<News[]> {
  const toldIds = await idsOf(told, ({ certain }) => certain);
  const untold = await idsOf(news, ({ status }) => status === "lost");
  const waiting = new Set(
    silent.keys().filter((place) => waitsForTheRest(silent.get(place) ?? [], toldIds, untold)),
  );
  const due: News[] = [];
  for await (const some of inTurns(news)) {
    for (const one of some) {
      const waitsWithLocation = one.status === "lost" && waiting.has(placeOf(one.device));
      if (!waitsWithLocation && !waitsToBeSteady(one, setting, now)) due.push(one);
    }
  }
  return due;
}

async function idsOf<T extends News | Told>(
  all: T[],
  fits: (one: T) => boolean,
): Promise<Set<string>> {
  const ids = new Set<string>();
  for await (const some of inTurns(all)) {
    for (const { device } of some.filter(fits)) ids.add(device.id);
  }
  return ids;
}

/** A location goes down together: after its first loss, the others are told as one. */
function waitsForTheRest(members: Member[], toldIds: Set<string>, untold: Set<string>): boolean {
  if (members.every(({ isLost }) => isLost)) return false;
  const lostForMs = ({ quietMs, timeoutMs }: Member): number => quietMs - timeoutMs;
  const told = members.filter(({ id, isLost }) => isLost && toldIds.has(id));
  if (told.length === 0) return false;
  const others = members.filter(({ id, isLost }) => !isLost || untold.has(id));
  // A device that died on its own last week is no word of this outage.
  const sinceToldMs = told.reduce((least, one) => Math.min(least, lostForMs(one)), Infinity);
  const wasSilentThen = sinceToldMs >= 0 &&
    others.every(({ quietMs, timeoutMs }) => quietMs - sinceToldMs >= QUIET_SHARE * timeoutMs);
  const hasWaitedEnough = others.some((one) => lostForMs(one) >= QUIET_SHARE * one.timeoutMs);
  return wasSilentThen && !hasWaitedEnough;
}

/** A device that keeps dropping out: after the loss that makes it unsteady, it must settle first. */
function waitsToBeSteady(
  { device, status, losses }: News,
  setting: LostAfter,
  now: WallTime,
): boolean {
  const count = recentLosses(losses, now);
  const becomesUnsteady = count === UNSTEADY.losses && status === "lost";
  if (count < UNSTEADY.losses || becomesUnsteady) return false;
  const keptMs = now - losses[0].time;
  // A time in the future is from a wrong clock, and says nothing of how long it has been.
  return keptMs >= 0 && keptMs < STEADY_AFTER_TIMEOUTS * (timeoutOf(device.notes, setting) ?? 0);
}
