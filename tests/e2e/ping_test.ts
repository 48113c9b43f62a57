/** Pings, from the real program to a real HTTP server. */
import assert from "node:assert/strict";
import { parseConfig } from "../../src/config/config.ts";
import { ping } from "../../src/notify/webhook.ts";
import { device } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort } from "../support/process.js";
import { receiver, SECRET } from "../support/receiver.js";
import { cli, Worker } from "../support/worker.js";

const doctorsLine = async (worker: Worker) =>
  /^\w+ +ping .*(\n {8}.*)*/m.exec((await worker.cli("doctor")).stdout)![0].replace(/\s+/g, " ");

Deno.test("pings keep their pace beside a slow monitor, and a failure shows once", async () => {
  using monitor = receiver();
  const answered = Promise.withResolvers<void>();
  monitor.answer = async () => (await answered.promise, new Response("OK"));
  await using worker = await Worker.start({ PING_URL: monitor.url, PING_EVERY: "1s" });
  await publish(worker.brokerUrl, [device(1)]);
  await worker.until(() => monitor.requests.length >= 3);
  answered.resolve();
  assert.equal(monitor.requests[0].url, monitor.url);
  assert.match(await doctorsLine(worker), /^ok/);

  monitor.answer = ({ url }) => new Response(`no such check: ${url}`, { status: 404 });
  const before = monitor.requests.length;
  await worker.until(() => monitor.requests.length >= before + 3);
  assert.equal(worker.lines(/cannot ping/).length, 1);
  const shown = [(await worker.get("/")).text, await doctorsLine(worker), worker.log];
  for (const text of shown) assert.match(text, /answered 404: no such check/);
  assert.doesNotMatch(shown.join() + (await worker.get("/readyz?monitor=0")).text, /s3cret|t0ken/);
  assert.doesNotMatch((await worker.get("/readyz")).text, /404/);

  monitor.answer = () => new Response("OK");
  await worker.logged(/pings get through again/);
  assert.doesNotMatch((await worker.get("/")).text, /last ping/);
  worker.env.PING_URL += "2";
  assert.match(await doctorsLine(worker), /^FIX.*restart it/);
});

Deno.test("no ping goes while the broker is down", async () => {
  using monitor = receiver();
  const MQTT_URL = `mqtt://127.0.0.1:${freePort()}`;
  await using worker = new Worker({ MQTT_URL, PING_URL: monitor.url, PING_EVERY: "1s" });
  await worker.down("broker");
  assert.match(await doctorsLine(worker), /^FIX.*not listening/);
  assert.match((await worker.get("/")).text, /gets no ping, since the worker is not listening/);
  assert.deepEqual(monitor.requests, []);
});

Deno.test("only a monitor that has counted the ping has taken it", async () => {
  using monitor = receiver();
  const target = { url: new URL(monitor.url) };
  const answers: [Response, string, RegExp][] = [
    [new Response("OK", { headers: { "content-type": "text/html" } }), "taken", /200: OK$/],
    [Response.json({ ok: true }), "taken", /200/],
    [Response.json({ ok: false, msg: "paused" }), "refused", /paused/],
    [new Response("<!DOCTYPE html><html>Uptime Kuma"), "refused", /a web page; check/],
    [new Response("OK (not found)"), "refused", /not found/],
    [new Response("OK (rate limited)"), "refused", /rate limited/],
    [Response.redirect(`${monitor.url}&again`), "refused", /a redirect, which is not followed/],
  ];
  for (const [response, outcome, words] of answers) {
    monitor.answer = () => response;
    const answer = await ping(target);
    assert.equal(answer.outcome, outcome, answer.words);
    assert.match(answer.words, words);
  }
  assert.equal(monitor.requests.length, answers.length);

  monitor.answer = () => new Promise(() => {});
  assert.match((await ping(target, 200)).words, /gave no answer/);
  const down = await ping({ url: new URL(`http://127.0.0.1:${freePort()}/${SECRET}`) });
  assert.match(down.words, /^127.0.0.1:\d+ cannot be reached/);
});

Deno.test("a ping goes through the proxy, and never carries NOTIFY_TOKEN", async () => {
  using proxy = receiver();
  const { ping: target } = parseConfig({
    PING_URL: `http://monitor.invalid/${SECRET}`,
    NOTIFY_URL: "http://phone.invalid/",
    NOTIFY_TOKEN: "for-the-phone",
    HTTP_PROXY: new URL(proxy.url).origin,
  }, "pi");
  assert.equal((await ping(target!)).outcome, "taken");
  assert.equal(proxy.requests[0].url, `http://monitor.invalid/${SECRET}`);
  assert.equal(proxy.requests[0].headers.authorization, undefined);
});

Deno.test("a wrong address is refused at the start, and is not shown", async () => {
  const { code, stderr } = await cli(["run"], { PING_URL: `hc-ping.invalid/${SECRET}` });
  assert.equal(code, 2);
  assert.match(stderr, /PING_URL: expected an http:\/\/ or https:\/\/ address/);
  assert.doesNotMatch(stderr, /s3cret/);
});
