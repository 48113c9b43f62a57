/** Many devices with persistent sessions, who are all sent the same and are slow to acknowledge. */
import { Buffer } from "node:buffer";
import { chunks } from "../../src/lib/lists.ts";
import { pause } from "../../src/lib/time.ts";
import { range } from "./devices.js";
import { RawClient } from "./raw_client.js";
import { until } from "./wait.js";

export const BROADCASTS = {
  "60 kB, retained, to 700": { devices: 700, count: 1, bytes: 60_000, retain: true },
  "60 kB to 700": { devices: 700, count: 1, bytes: 60_000 },
  "ten of 10 kB to 2,000": { devices: 2000, count: 10, bytes: 10_000 },
  "100 tiny messages to 2,000": { devices: 2000, count: 100, bytes: 2 },
  "100 tiny messages, retained, to 2,000": { devices: 2000, count: 100, bytes: 2, retain: true },
};
const ACKNOWLEDGE_AFTER_MS = 2000;

/** Gives how many got all of it, and are still connected. */
export async function broadcast(port, { devices, count, bytes, retain = false }) {
  using stack = new DisposableStack();
  const connect = async (clientId) =>
    stack.use(await RawClient.connect(port, { clientId, clean: false }));
  const clients = [];
  for (const some of chunks(range(devices), 100)) {
    clients.push(...await Promise.all(some.map((n) => connect(`device-${n}`))));
  }
  for (const client of clients) {
    client.acknowledges = false;
    // Only the number is of interest.
    client.heard = { length: 0, push: () => client.heard.length++ };
  }
  const sender = await connect("sender");
  const payload = Buffer.alloc(bytes);
  const steps = [
    () => Promise.allSettled(clients.map((client) => client.subscribe("all/+", 1))),
    () => sender.publish(range(count).map((n) => ({ topic: `all/${n}`, payload, qos: 1, retain }))),
  ];
  const sent = (async () => {
    for (const step of retain ? steps.reverse() : steps) await step();
  })();
  await until(() => clients.some(({ heard }) => heard.length > 0));
  await pause(ACKNOWLEDGE_AFTER_MS);
  for (const client of clients) {
    client.socket.cork();
    client.acknowledgeHeard();
    client.socket.uncork();
  }
  await sent;
  await until(() =>
    clients.every(({ heard, socket }) => heard.length === count || socket.destroyed)
  );
  const pings = await Promise.allSettled(clients.map((client) => client.ping()));
  return pings.filter(({ status }) => status === "fulfilled").length;
}
