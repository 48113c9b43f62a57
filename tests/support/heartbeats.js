import { device } from "./devices.js";
import { client, publish, TOPIC } from "./mqtt.js";

/** Devices that announce themselves again and again. `alive` maps each number to its details. */
export async function heartbeats(url, numbers, everyMs = 300) {
  const sender = await client(url, { reconnectPeriod: 200 });
  sender.on("error", () => {});
  const beating = { alive: new Map(numbers.map((n) => [n, {}])), rounds: 0 };
  const timer = setInterval(() => {
    beating.rounds++;
    for (const [n, details] of beating.alive) {
      sender.publish(TOPIC, JSON.stringify(device(n, details)), { qos: 1 }, () => {});
    }
  }, everyMs);
  return Object.assign(beating, {
    [Symbol.asyncDispose]: () => (clearInterval(timer), sender.endAsync(true)),
  });
}

/** Sends `number`'s heartbeat to each of the workers in turn, until `done`. */
export function beatUntil(workers, done, { number = 1, everyMs = 250 } = {}) {
  let [due, beats] = [0, 0];
  return workers[0].until(async () => {
    if (performance.now() >= due) {
      due = performance.now() + everyMs;
      await publish(workers[beats++ % workers.length].brokerUrl, [device(number)]);
    }
    return done();
  });
}
