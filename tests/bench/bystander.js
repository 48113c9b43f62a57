/**
 * Asks `/healthz` and pings the broker, in turns. Whenever one of them grows, it prints the longest
 * wait so far, and the most CPU that the worker's main thread has used during one.
 */
import { pause } from "../../src/lib/time.ts";
import { RawClient } from "../support/raw_client.js";

const [url, port, pid] = Deno.args;
const client = await RawClient.connect(Number(port), { clientId: "bystander" });
const questions = [() => client.ping(), async () => (await fetch(`${url}/healthz`)).text()];
const clocks = () => [
  performance.now(),
  parseInt(Deno.readTextFileSync(`/proc/${pid}/schedstat`)) / 1e6,
];
for (let longest = [0, 0];; await pause(20)) {
  for (const ask of questions) {
    const before = clocks();
    await ask();
    const next = clocks().map((now, i) => Math.max(Math.round(now - before[i]), longest[i]));
    if (String(next) !== String(longest)) console.log(String(longest = next));
  }
}
