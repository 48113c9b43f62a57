/** Says why no device is heard, as far as there is evidence. Pure. */
import { roughly } from "../fleet/wording.ts";
import type { Member } from "../liveness/silence.ts";
import type { Refusals } from "../report/reporter.ts";
import { inert, quoted } from "./inert.ts";

const LONGEST = { reason: 300, topic: 100 };

/** What this worker has seen, other than announcements that it could take. */
export interface Evidence extends Refusals {
  topic: string;
  isEmbedded: boolean;
  brokerAnswers: boolean;
}

export function leastQuietMs(members: Member[]): number {
  return members.reduce((least, { quietMs }) => Math.min(least, quietMs), Infinity);
}

export function describeQuiet(members: Member[]): string {
  const ms = leastQuietMs(members);
  return ms < Infinity ? roughly(ms, Math.floor) : "a long time";
}

/** In sentences, for a fleet that is silent. */
export function causeOfSilence(fleet: Member[], evidence: Evidence): string {
  const { rejected, turnedAway, topic, isEmbedded, brokerAnswers } = evidence;
  // What came just as the silence began, or long ago, says nothing of how things are now.
  const recentMs = fleet.reduce(
    (ms, { timeoutMs = Infinity }) => Math.min(ms, timeoutMs),
    leastQuietMs(fleet) / 2,
  );
  const signs = Object.entries({
    "Boards are being turned away": turnedAway,
    "Messages are being rejected": rejected,
  }).flatMap(([what, sign]) =>
    sign && sign.ageMs <= recentMs ? [`${what}: ${inert(sign.reason, LONGEST.reason)}.`] : []
  );
  const quiet = describeQuiet(fleet);
  if (signs.length > 0) return [`No announcement has been taken for ${quiet}.`, ...signs].join(" ");
  const nothing = `announcement has come on ${quoted(topic, LONGEST.topic)} for ${quiet}.`;
  const known = brokerAnswers ? `The broker answers, and no ${nothing}` : `No ${nothing}`;
  const acl = isEmbedded ? "" : ", and at whether the broker's ACL and logins let them through";
  return `${known} Look at the devices' power and network, such as the router or the Wi-Fi${acl}.`;
}
