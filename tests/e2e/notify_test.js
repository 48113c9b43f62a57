import assert from "node:assert/strict";
import { parseConfig } from "../../src/config/config.ts";
import { outageNoteOf } from "../../src/notify/outage_note.ts";
import { TEST } from "../../src/notify/own_messages.ts";
import { post } from "../../src/notify/webhook.ts";
import { bytes, device, fleet, idOf, range } from "../support/devices.js";
import { listen, publish } from "../support/mqtt.js";
import { freePort, tempDir } from "../support/process.js";
import { receiver, SECRET } from "../support/receiver.js";
import { cli, Worker } from "../support/worker.js";

Deno.test("notify sends each format as its receivers want it, with the login as basic auth", async () => {
  using hook = receiver();
  const NOTIFY_URL = hook.url.replace("//", "//me:p%40ss@");
  for (const NOTIFY_FORMAT of ["", "chat", "text"]) {
    const { code, stdout } = await cli(["notify"], { NOTIFY_URL, NOTIFY_FORMAT });
    assert.equal(code, 0, stdout);
    assert.match(stdout, /answered 200: ok/);
  }
  const [json, chat, text] = hook.requests;
  assert.deepEqual(Object.keys(JSON.parse(json.body)), ["title", "message", "devices", "priority"]);
  assert.deepEqual(JSON.parse(chat.body), { text: text.body });
  assert.deepEqual([json.url, json.headers.authorization], [hook.url, `Basic ${btoa("me:p@ss")}`]);
  assert.match(
    `${text.headers["content-type"]} ${text.headers["user-agent"]}`,
    /^text\/plain.*lambdaiot/,
  );
});

Deno.test("notify shows why a message was not taken, and never the address", async () => {
  using hook = receiver();
  const endless = () =>
    new ReadableStream({ pull: (out) => out.enqueue(new Uint8Array(9000).fill(120)) });
  const fails = async (NOTIFY_URL, expected, exit = 1) => {
    const { code, output } = await cli(["notify"], { NOTIFY_URL });
    assert.equal(code, exit, output);
    assert.match(output, expected);
    assert.ok(output.length < 500, output);
    assert.doesNotMatch(output, /s3cret|t0ken/);
  };
  for (
    const [answer, expected] of [
      [
        ({ url }) =>
          new Response(`<p>Cannot POST ${url} ${encodeURIComponent(url)}`, { status: 404 }),
        /404: Cannot POST/,
      ],
      [() => Response.redirect(`${hook.url}2`, 307), /307: a redirect/],
      [() => new Response(endless(), { status: 500 }), /500: xxx/],
    ]
  ) {
    hook.answer = answer;
    await fails(hook.url, expected);
  }
  assert.equal(hook.requests.length, 3);
  await fails(`http://127.0.0.1:${freePort()}/${SECRET}`, /cannot be reached: .*refused/i);
  await fails(`htp://127.0.0.1/${SECRET}`, /NOTIFY_URL: expected/, 2);
  await fails("", /NOTIFY_URL: is not set/, 2);
});

Deno.test("a loss that no connection could be made for, and that has ended, is not told", async () => {
  const port = freePort();
  const env = { NOTIFY_URL: `http://127.0.0.1:${port}/`, NOTIFY_EVERY: "1s", LOST_AFTER: "1s" };
  await using worker = await Worker.start(env);
  await publish(worker.brokerUrl, fleet(2));
  await worker.logged(/cannot notify.*cannot be reached/);
  await worker.cli("forget", idOf(1));
  using hook = receiver(port);
  await worker.logged(/get through again/);
  assert.deepEqual(hook.told(), [`${idOf(2)} lost`]);
});

Deno.test("a request counts as refused only if the message cannot have arrived", async () => {
  const outcomeAt = async (url) =>
    (await post({ url: new URL(url), format: "text" }, TEST)).outcome;
  assert.equal(await outcomeAt(`http://127.0.0.1:${freePort()}/`), "refused");

  using hangsUp = Deno.listen({ hostname: "127.0.0.1", port: freePort() });
  const outcome = outcomeAt(`http://127.0.0.1:${hangsUp.addr.port}/`);
  const connection = await hangsUp.accept();
  await connection.read(new Uint8Array(4096));
  connection.close();
  assert.equal(await outcome, "unknown");

  using hook = receiver();
  for (const [status, expected] of [[202, "taken"], [500, "refused"], [504, "unknown"]]) {
    hook.answer = () => new Response("", { status });
    assert.equal(await outcomeAt(hook.url), expected, `${status}`);
  }
  for (
    const [body, expected] of [[{ ok: false }, "refused"], [{ ok: true }, "taken"], [null, "taken"]]
  ) {
    hook.answer = () => Response.json(body);
    assert.equal(await outcomeAt(hook.url), expected, JSON.stringify(body));
  }
});

Deno.test("notify and doctor say when the running worker does not use the address", async () => {
  using hook = receiver();
  await using worker = await Worker.start();
  worker.env.NOTIFY_URL = hook.url;
  const stale = /running at .* does not use this NOTIFY_URL.*restart it/;
  assert.match((await worker.cli("notify")).stderr, stale);
  assert.match((await worker.cli("doctor")).stdout, new RegExp(`FIX +notify .*${stale.source}`));
  await worker.child.stop();
  await worker.spawn().ready();
  assert.equal((await worker.cli("notify")).stderr, "");
});

Deno.test("a wait that holds news shows with its end, and ends with a new address", async () => {
  using first = receiver();
  using second = receiver();
  first.answer = () => new Response("", { status: 429, headers: { "Retry-After": "21600" } });
  await using worker = await Worker.start({ NOTIFY_URL: first.url, LOST_AFTER: "1s" });
  await publish(worker.brokerUrl, fleet(1));
  const wait = /waits until 20\d\d-.* UTC, for (6h|5h59m\w*) more, since the receiver asked/;
  await worker.until(async () => wait.test((await worker.get("/")).text));
  assert.match((await worker.cli("doctor")).stdout, wait);
  assert.equal(await worker.metric("lambdaiot_notifications_failing"), 1);
  await worker.child.stop();
  worker.env.NOTIFY_URL = second.url;
  await worker.spawn().until(() => second.told().length > 0);
  assert.deepEqual(second.told(), [`${idOf(1)} lost`]);
  await worker.until(async () => await worker.metric("lambdaiot_notifications_failing") === 0);
});

Deno.test("the note of an outage outlasts its worker, and is for one receiver", async () => {
  using dir = tempDir();
  const noteFor = (NOTIFY_URL) =>
    outageNoteOf(parseConfig({ NOTIFY_URL }, "host"), `${dir.path}/data`);
  noteFor("http://a.invalid/").keep(true);
  assert.equal(noteFor("http://b.invalid/").since !== undefined, false);

  using hook = receiver();
  await using worker = new Worker({ NOTIFY_URL: hook.url });
  await worker.child.stop("SIGKILL");
  const note = () =>
    outageNoteOf(parseConfig(worker.env, "an-earlier-container"), `${worker.dir.path}/data`);
  note().keep(true);
  await worker.spawn().until(() => hook.taken.length > 0 && !note().since);
  assert.equal(JSON.parse(hook.taken[0]).title, "The database is back");
});

Deno.test("a mute is set by command, PATCH and form, shows everywhere, and ends in the news", async () => {
  using hook = receiver();
  const env = {
    NOTIFY_URL: hook.url,
    NOTIFY_EVERY: "1s",
    LOST_AFTER: "off",
    HTTP_ADMIN_TOKEN: "a",
  };
  await using worker = await Worker.start(env);
  const headers = { authorization: "Bearer a", origin: worker.url };
  await publish(worker.brokerUrl, fleet(4));
  await worker.cli("set", "--at", "Cellar", "--mute", "4h", "--yes");
  const { json } = await worker.get(`/devices/${idOf(2)}`, {
    method: "PATCH",
    headers,
    body: '{"mute": "1h"}',
  });
  assert.equal(Math.round((Date.parse(json.muted_until) - Date.now()) / 60_000), 60);
  const submit = (body) => worker.get(`/?device=${idOf(3)}`, { method: "POST", headers, body });
  assert.match((await submit("mute=2h&mute_was=")).text, /Muted until[^]*End the mute/);
  assert.equal((await worker.get("/")).text.match(/"badge">muted/g).length, 3);

  const { stdout } = await worker.cli("set", "--status", "ok", "--lost-after", "1s", "--yes");
  assert.equal(stdout.match(/, muted/g).length, 3);
  await worker.until(async () => await worker.metric('lambdaiot_devices{status="lost"}') === 4);
  await worker.until(() => hook.told().length > 0);
  await submit("mute=&mute_was=&reset=mute");
  await worker.cli("set", idOf(1), "--reset", "mute");
  await worker.until(() => hook.told().length >= 3);
  assert.deepEqual(hook.told().sort(), [1, 3, 4].map((n) => `${idOf(n)} lost`).sort());
});

Deno.test("the fleet topic stays within what Home Assistant keeps", async () => {
  await using worker = await Worker.start({ DATABASE_URL: "memory:", LOST_AFTER: "1s" });
  await using listener = await listen(worker.brokerUrl, "fleet");
  await publish(worker.brokerUrl, range(100).map((n) => device(n, { name: "ü".repeat(99) })));
  const { text } = await worker.until(() =>
    listener.heard.find(({ text }) => text.includes('"lost":100'))
  );
  const { length } = bytes(text);
  assert.ok(length > 15_000 && length <= 16_000, `${length}`);
});
