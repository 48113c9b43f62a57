/** A notification's way out: logins, proxies, certificates, and what an answer may show. */
import assert from "node:assert/strict";
import { parseConfig } from "../../src/config/config.ts";
import { TEST } from "../../src/notify/own_messages.ts";
import { post } from "../../src/notify/webhook.ts";
import { fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort } from "../support/process.js";
import { receiver } from "../support/receiver.js";
import { cli, Worker } from "../support/worker.js";

const settings = (env) => parseConfig(env, "host").notify;

Deno.test("a token goes as a bearer token, and no answer shows it or the address", async () => {
  using hook = receiver();
  const NOTIFY_URL = `${new URL(hook.url).origin}/lost-devices/my-topic`;
  const send = () => post(settings({ NOTIFY_URL, NOTIFY_TOKEN: "tk_abcdef" }), TEST);
  hook.answer = ({ body }) => new Response(JSON.parse(body).message);
  assert.ok((await send()).words.endsWith(TEST.message));
  assert.equal(hook.requests[0].headers.authorization, "Bearer tk_abcdef");
  hook.answer = () => new Response("no my&#45;topic, MY%2Dtopic, lost-devices or tk_abcdef");
  assert.match((await send()).words, /: no …, …, … or …$/);
  assert.throws(() => settings({ NOTIFY_URL: "http://a:b@c/", NOTIFY_TOKEN: "t" }), /not both/);
});

Deno.test("Retry-After is read in all its forms, as GMT", async () => {
  using hook = receiver();
  const soon = new Date(Date.now() + 600_000);
  const [day, date, month, year, time] = soon.toUTCString().replace(",", "").split(" ");
  const zone = Deno.env.get("TZ") ?? "UTC";
  Deno.env.set("TZ", "Asia/Tokyo");
  try {
    for (const form of ["600", soon.toUTCString(), `${day} ${month} ${date} ${time} ${year}`]) {
      hook.answer = () => new Response("", { status: 413, headers: { "Retry-After": form } });
      const { retryAfterMs, isTooLarge } = await post(settings({ NOTIFY_URL: hook.url }), TEST);
      assert.ok(retryAfterMs > 540_000 && retryAfterMs <= 600_000, `${form}: ${retryAfterMs}`);
      assert.equal(isTooLarge, true);
    }
  } finally {
    Deno.env.set("TZ", zone);
  }
});

Deno.test("Discord's Retry-After is in milliseconds, unless its address names a newer version", async () => {
  using hook = receiver();
  hook.answer = () => new Response("", { status: 429, headers: { "Retry-After": "1800" } });
  for (const [api, ms] of [["api", 1800], ["api/v6", 1800], ["api/v10", 1_800_000]]) {
    const NOTIFY_URL = `${new URL(hook.url).origin}/${api}/webhooks/123/token/slack`;
    assert.equal((await post(settings({ NOTIFY_URL }), TEST)).retryAfterMs, ms, api);
  }
});

Deno.test("the proxy is chosen as other programs choose it, but never for loopback", () => {
  const proxies = { HTTP_PROXY: "plain:1", https_proxy: "http://me:pw@secure:2" };
  for (
    const [NOTIFY_URL, NO_PROXY, expected] of [
      ["http://a.example/", "", "plain:1"],
      ["https://a.example/", "b.example, ample", "secure:2"],
      ["https://a.example/", "b.example,.example", undefined],
      ["http://192.0.2.7/", "192.0.2.0/24", undefined],
      ["http://192.0.2.7/", "192.0.2.8,::1", "plain:1"],
      ["http://192.0.2.7/", "0.0.0.0/0", undefined],
      ["http://[2001:db8::7]/", "::/0", undefined],
      ["http://192.0.2.7/", "0.0.0.0/", "plain:1"],
      ["http://192.0.2.7/", "*", undefined],
      ["http://localhost/", "", undefined],
      ["http://[::1]/", "", undefined],
    ]
  ) {
    const { proxy } = settings({ ...proxies, NOTIFY_URL, NO_PROXY });
    assert.equal(proxy?.host, expected, `${NOTIFY_URL} with ${NO_PROXY}`);
  }
  assert.throws(() => settings({ NOTIFY_URL: "http://a/", HTTP_PROXY: "ftp://x" }), /HTTP_PROXY: /);
});

Deno.test("a proxy and a time zone in .env are used, and a proxy that is down is named", async () => {
  using proxy = receiver();
  using hook = receiver();
  const dead = `http://127.0.0.1:${freePort()}`;
  await using worker = await Worker.start({ NOTIFY_URL: "http://receiver.invalid/x" });
  const address = new URL(proxy.url).host;
  worker.dir.write(".env", `HTTP_PROXY=http://me:pw@${address}\nTZ=Asia/Tokyo`);
  assert.match((await worker.cli("notify")).stdout, /through the proxy 127.* answered 200/);
  assert.equal(proxy.requests[0].url, "http://receiver.invalid/x");
  assert.equal(proxy.requests[0].headers["proxy-authorization"], `Basic ${btoa("me:pw")}`);
  await publish(worker.brokerUrl, fleet(1));
  const tokyo = new Date(Date.parse((await worker.device(idOf(1))).first_seen) + 9 * 3_600_000);
  assert.match((await worker.cli("history")).stdout, new RegExp(tokyo.toISOString().slice(11, 19)));

  worker.env.HTTP_PROXY = dead;
  assert.match((await worker.cli("notify")).stderr, /the proxy 127\S+ cannot be reached.*NO_PROXY/);
  assert.equal((await worker.cli("health")).stdout, "ready\n");
  assert.equal((await cli(["notify"], { NOTIFY_URL: hook.url, HTTP_PROXY: dead })).code, 0);
});
