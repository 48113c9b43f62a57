/**
 * Bad news does not wait, and good news waits until it has settled.
 *
 * Say twelve devices in a barn report every five minutes, with a timeout of fifteen.
 *
 *     12:00  The power fails.
 *     12:10  The first is lost, and told at once: "Barn is silent". That leaves nothing to warn of,
 *            so the next losses wait.
 *     12:15  The last is lost: "Barn is silent: all 12 lost".
 *     14:00  The power is back, and the first is heard. It waits for those that went down with it.
 *     14:05  Eleven have been heard. The milk cooler has not survived.
 *     14:07  Half a timeout is over: "11 devices in Barn are back, Milk cooler is still lost".
 */
import type { WallTime } from "../lib/clock.ts";
import {
  isMissing,
  type Member,
  MISSING_SHARE,
  type Silences,
  wentDownTogether,
} from "../liveness/silence.ts";
import { isUnsteady } from "../liveness/unsteady.ts";
import { locationKey } from "../registry/records.ts";
import { FLEET, isBack, type News, outageOf } from "./news.ts";

export const STEADY_AFTER_TIMEOUTS = 4;

/** What the receiver has been told. */
export interface Past {
  /** By id, the lost devices around which it has been told that a location or the fleet is down. */
  calledSilent: Map<string, "location" | "fleet">;
  /** Of those that are still lost, the ones beside a device that is back. */
  stillLost: News[];
}

/** Gives the news that need not wait. */
export function calmed(news: News[], past: Past, silences: Silences, now: WallTime): News[] {
  const losses = news.filter(({ status }) => status === "lost");
  const returns = news.filter(isBack);
  const unsettled = new Set(returns.filter((one) => waitsToBeSteady(one, now)));
  const settled = returns.filter((one) => !unsettled.has(one));
  const waiting = new Set([
    ...waitingLosses(losses, past, silences),
    ...unsettled,
    ...waitingReturns(settled, past.stillLost, now),
  ]);
  return news.filter((one) => !waiting.has(one));
}

function waitingLosses(
  losses: News[],
  { calledSilent }: Past,
  { locations, fleet }: Silences,
): News[] {
  if (fleet && waitForTheRest(losses, fleet, (id) => calledSilent.get(id) === "fleet")) {
    return losses;
  }
  const inAnyPlace = (id: string): boolean => calledSilent.has(id);
  return [...Map.groupBy(losses, ({ device }) => locationKey(device))]
    .filter(([place, own]) => waitForTheRest(own, locations.get(place)?.members ?? [], inAnyPlace))
    .flatMap(([, own]) => own);
}

/** The receiver knows that the place is down, so its further losses are told as one. */
function waitForTheRest(
  losses: News[],
  members: Member[],
  wasCalledSilent: (id: string) => boolean,
): boolean {
  const ids = new Set(losses.map(({ device }) => device.id));
  const untold = members.filter(({ id }) => ids.has(id));
  const told = members.filter(({ id }) => wasCalledSilent(id));
  // A silence that was told of last week is no word of this one.
  const isKnown = untold.some((one) => told.some((other) => wentDownTogether(one, other)));
  const moreWillFollow = members.some((one) => !one.isLost && isMissing(one));
  const hasWaitedEnough = untold.some(({ quietMs, timeoutMs = 0 }) =>
    quietMs - timeoutMs >= MISSING_SHARE * timeoutMs
  );
  return isKnown && moreWillFollow && !hasWaitedEnough;
}

function waitsToBeSteady(news: News, now: WallTime): boolean {
  return isUnsteady(news.history, now) && isBackForLessThan(STEADY_AFTER_TIMEOUTS, news, now);
}

/** Those of one outage wait for the others, and go together as soon as one has waited enough. */
function waitingReturns(returns: News[], stillLost: News[], now: WallTime): News[] {
  const lostIn = Map.groupBy(stillLost, outageOf);
  return [...Map.groupBy(returns, outageOf)].filter(([outage, own]) => {
    const others = outage === "" ? [] : lostIn.get(outage) ?? [];
    const areMissed = own.some((one) =>
      others.some((other) => outage === FLEET || wentDownTogether(lossOf(one), lossOf(other)))
    );
    return areMissed && own.every((one) => isBackForLessThan(MISSING_SHARE, one, now));
  }).flatMap(([, own]) => own);
}

/** Only the difference between two silences matters, so it may count from any moment. */
function lossOf({ before, timeoutMs }: News): Pick<Member, "quietMs" | "timeoutMs"> {
  return { quietMs: -(before?.device.last_seen ?? 0), timeoutMs };
}

function isBackForLessThan(timeouts: number, news: News, now: WallTime): boolean {
  const { history: [recovery], timeoutMs = 0 } = news;
  // A time in the future is from a wrong clock, and says nothing of how long it has been.
  return recovery !== undefined && recovery.time <= now &&
    now - recovery.time < timeouts * timeoutMs;
}
