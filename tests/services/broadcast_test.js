import assert from "node:assert/strict";
import { broadcast, BROADCASTS } from "../support/audience.js";
import { RawClient } from "../support/raw_client.js";
import { Worker } from "../support/worker.js";

for (const [name, plan] of Object.entries(BROADCASTS)) {
  Deno.test(`the embedded broker sends ${name}, and nobody loses a connection or a session`, async () => {
    await using worker = await Worker.start({ DATABASE_URL: "memory:" });
    const port = Number(new URL(worker.brokerUrl).port);
    const login = { clientId: "sleeper", clean: false };
    await (await RawClient.connect(port, login)).leave({ cleanly: true });
    assert.equal(await broadcast(port, plan), plan.devices);
    using sleeper = await RawClient.connect(port, login);
    assert.deepEqual([sleeper.sessionPresent, worker.lines(/WARN/)], [true, []]);
  });
}
