/** Takes messages into a store as the worker does, with no broker. */
import { parseConfig } from "../../src/config/config.ts";
import { systemClock } from "../../src/lib/clock.ts";
import type { Store } from "../../src/registry/store.ts";
import { assemble } from "../../src/wiring.ts";

/** Resolves once each is stored or rejected. Gives the reasons for the rejections. */
export async function announce(store: Store, ...messages: object[]): Promise<string[]> {
  const { intake, reporter, prepare } = assemble(parseConfig({ DATABASE_URL: "memory:" }, "test"), {
    store,
    clock: systemClock,
    post: () => Promise.reject(new Error("no NOTIFY_URL is set")),
    ping: () => Promise.reject(new Error("no PING_URL is set")),
    outageNote: { since: undefined, keep() {} },
    stop: new AbortController().signal,
  });
  await prepare();
  intake.start();
  for (const message of messages) {
    const payload = new TextEncoder().encode(JSON.stringify(message));
    intake.push({
      payload,
      size: payload.length,
      retained: false,
      redelivered: false,
      settle() {},
    });
  }
  await intake.idle();
  return reporter.rejections.newestFirst().flatMap(({ reasons }) => reasons);
}
