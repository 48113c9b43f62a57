/** The things that are measured, each behind `{ send, handled, pid }` on a broker of its own. */
import assert from "node:assert/strict";
import { database } from "../../src/config/database_url.ts";
import { pause } from "../../src/lib/time.ts";
import { openStore } from "../../src/stores/open.ts";
import { contents, sorted } from "../support/devices.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { TOPIC } from "../support/mqtt.js";
import { Child, ROOT } from "../support/process.js";
import { storeAt, watchedIn } from "../support/stores.js";
import { until } from "../support/wait.js";
import { FLAGS, Worker } from "../support/worker.js";
import { publisher } from "./storm.js";

/** Resolves, without polling, when the child has printed `count` more lines. */
export function lines(child, count) {
  return new Promise((resolve) => {
    child.onOutput = (text) => {
      for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count--;
      if (count <= 0) resolve();
    };
  });
}

async function script(stack, name, ...args) {
  const command = [Deno.execPath(), "run", "-q", ...FLAGS, `${ROOT}/tests/bench/${name}`, ...args];
  const child = stack.use(new Child(command));
  await until(() => child.stdout.includes("ready"), () => child.output);
  return child;
}

/** `start` gives the subject's own fields. `timed` gives seconds from first publish to last commit. */
async function subject(start) {
  const stack = new AsyncDisposableStack();
  const broker = stack.use(await Mosquitto.start(UNLIMITED));
  Object.assign(stack, { broker }, await start(stack, broker));
  const { send } = stack.use(await publisher(stack.brokerUrl ?? broker.url));
  stack.timed = async (packets, handled = stack.handled) => {
    const done = handled(packets.count);
    const started = performance.now();
    const [, ended] = await Promise.all([send(packets), done.then(() => performance.now())]);
    return (ended - started) / 1000;
  };
  return stack;
}

export function ceiling(count) {
  return subject(async (stack, broker) => {
    const child = await script(stack, "ceiling.js", broker.url, TOPIC, `${count}`);
    return { handled: () => lines(child, 1) };
  });
}

export function baseline(server) {
  return subject(async (stack, broker) => {
    const { url } = await server.database();
    await (await storeAt(url)).close();
    const child = await script(stack, "baseline.js", broker.url, url, TOPIC);
    return { url, child, handled: (count) => lines(child, count) };
  });
}

export function workers(server, { count = 1, embedded = false, env = {}, program } = {}) {
  return subject(async (stack, broker) => {
    const { url } = await server.database();
    const all = [];
    for (let n = 0; n < count; n++) {
      const own = { DATABASE_URL: url, MQTT_CLIENT_ID: `w${n}`, ...env };
      if (!embedded) own.MQTT_URL = broker.url;
      if (count > 1) own.MQTT_SHARE_GROUP = "bench";
      all.push(stack.use(await Worker.start(own, { program })));
    }
    let expected = 0;
    // /metrics counts the devices, which would load the database; only near the end is it polled fast.
    const handled = async (more) => {
      const [from, started] = [expected, performance.now()];
      expected += more;
      const longest = Math.max(more / 50, 25);
      for (let wait = longest;;) {
        await pause(wait);
        const done = await settled(all);
        if (done >= expected) return;
        const left = (performance.now() - started) / Math.max(done - from, 1) * (expected - done);
        wait = Math.min(Math.max(left / 2, 2), longest);
      }
    };
    // Asks the worker nothing, so its CPU is the storm's alone. It stores messages in their order.
    const storedUpTo = ({ device }) => async (more) => {
      expected += more;
      const since = Date.now();
      const store = await openStore(database(url), true);
      await store.prepare();
      const isStored = ([last]) => last?.presence?.last_seen >= since;
      while (!isStored(await store.devices({ ids: [device.id] }))) await pause(10);
      await store.close();
    };
    const [worker] = all;
    const { child, brokerUrl } = worker;
    return { url, worker, child, brokerUrl, handled, ...count === 1 && { storedUpTo } };
  });
}

async function settled(workers) {
  let sum = 0;
  for (const worker of workers) {
    const { text } = await worker.get("/metrics");
    for (const [, n] of text.matchAll(/outcome="(?:created|unchanged)"\} (\d+)/g)) sum += Number(n);
  }
  return sum;
}

/** No figure is reported for a run that did not store exactly these announcements. */
export async function verify(url, announcements, { heardSince } = {}) {
  await using store = await storeAt(url);
  const withoutMac = (list) => list.map((one) => JSON.stringify({ ...one, mac_address: null }));
  assert.deepEqual(withoutMac(await contents(store)), withoutMac(sorted(announcements)));
  if (heardSince === undefined) return;
  assert.equal(
    (await watchedIn(store, {})).filter(({ last_seen }) => last_seen >= heardSince).length,
    announcements.length,
  );
  const some = announcements.slice(-500).map(({ device }) => device.id);
  assert.deepEqual(
    [...(await store.history(some)).values()].map((h) => h.length),
    some.map(() => 1),
  );
}
