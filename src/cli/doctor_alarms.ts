/** The part of `doctor` that asks whether devices are heard, and whether anyone would be told if not. */
import { type Watched } from "../registry/parts/liveness.ts";
import type { Config } from "../config/config.ts";
import { knownUpTo } from "../fleet/census.ts";
import { systemClock } from "../lib/clock.ts";
import { type Finding, fix, hint, verdict } from "../lib/finding.ts";
import { silencesAround } from "../liveness/silence.ts";
import type { Evidence } from "../notify/cause.ts";
import { newsDraft } from "../notify/drafts.ts";
import { describeWait, repeats, waitAfter } from "../notify/pace.ts";
import { fingerprint } from "../notify/webhook.ts";
import { STATUS } from "../protocol/announcement.ts";
import { isSameReceiver } from "../registry/notices.ts";
import type { Store } from "../registry/store.ts";
import { program } from "./command.ts";
import { askWorker, staleReceiver, workerAddress } from "./running.ts";

/** What has been rejected or turned away is only in the worker's memory. */
function evidenceOf({ mqtt }: Config): Evidence {
  return { topic: mqtt.topic, isEmbedded: !mqtt.url, brokerAnswers: false };
}

/** Empty unless no device is heard. */
export async function silenceProblems(store: Store, config: Config): Promise<string[]> {
  const source = { store, clock: systemClock, lostAfter: config.lostAfter };
  const lost: Watched[] = [];
  const unexpected = { status: STATUS.lost, notExpectedAt: systemClock.wall() };
  await store.eachWatched(unexpected, (device) => lost.push(device));
  const { fleet } = await silencesAround(source, lost, {
    ...await knownUpTo(source),
    wall: systemClock.wall(),
  });
  if (!fleet) return [];
  const acl = config.mqtt.url ? ", and at the broker's ACL and logins" : "";
  return [
    "no device is heard. If the status page lists no rejected messages and no boards that are " +
    `turned away, nothing comes on ${config.mqtt.topic}; then look at the devices' power and network${acl}`,
  ];
}

export async function examineNotices(store: Store, config: Config): Promise<Finding[]> {
  const { notify } = config;
  if (!notify) return [];
  const receiver = fingerprint(notify.url);
  const stale = await staleReceiver(config, receiver);
  if (stale.length > 0) return stale.map((problem) => fix("notify", problem));
  const stored = await store.notifierState();
  const state = isSameReceiver(stored?.receiver, receiver) ? stored : undefined;
  const test = `"${program()} notify" sends a test`;
  const problems = state?.failure
    ? [`the last message did not get through: ${state.failure.cause}; ${test}`]
    : [];
  if (!state) return [hint("notify", `no message to this address is on record; ${test}`)];
  const found = verdict("notify", problems, `no failure is on record; ${test}`);
  const source = { store, clock: systemClock, lostAfter: config.lostAfter };
  const now = { ...await knownUpTo(source), byDatabase: await store.ping() };
  const draft = await newsDraft(
    { ...source, settings: notify, evidence: () => evidenceOf(config) },
    now,
  );
  if (!draft) return found;
  const { ms, why } = waitAfter(state, notify.everyMs, repeats(state, draft.gist));
  const leftMs = ms - Math.max(now.byDatabase - state.writtenAt, 0);
  if (leftMs <= 0) return found;
  return [...found, hint("notify", `news waits ${describeWait(leftMs, why, systemClock.wall())}`)];
}

/** A ping of ours would tell the monitor that a worker is at work, so the worker is asked. */
export async function examinePings(config: Config): Promise<Finding[]> {
  if (!config.ping) return [];
  const answer = await askWorker(config, `?monitor=${fingerprint(config.ping.url)}`);
  const worker = `worker at ${workerAddress(config)}`;
  if (!answer) return [hint("ping", `no ${worker} answers, so the monitor may get no ping`)];
  if (!answer.pings) return [fix("ping", `the ${worker} does not use this PING_URL; restart it`)];
  const { failure, withheld } = answer.pings;
  if (withheld) return [fix("ping", `none is sent, since ${withheld}`)];
  const problems = failure ? [`the last one did not get through: ${failure}`] : [];
  return verdict("ping", problems, `the ${worker} sends them, and reports no failure`);
}
