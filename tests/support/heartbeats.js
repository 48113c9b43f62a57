import { device } from "./devices.js";
import { client, TOPIC } from "./mqtt.js";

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
