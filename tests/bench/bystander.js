/** Asks `/healthz` and pings the broker, in turns, and prints each wait that is the longest so far. */
import { pause } from "../../src/lib/time.ts";
import { RawClient } from "../support/raw_client.js";

const [url, port] = Deno.args;
const client = await RawClient.connect(Number(port), { clientId: "bystander" });
const questions = [() => client.ping(), async () => (await fetch(`${url}/healthz`)).text()];
for (let longest = 0;; await pause(20)) {
  for (const ask of questions) {
    const asked = performance.now();
    await ask();
    const ms = performance.now() - asked;
    if (ms > longest) console.log(Math.round(longest = ms));
  }
}
