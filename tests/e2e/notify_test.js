import assert from "node:assert/strict";
import { TEST } from "../../src/notify/message.ts";
import { post } from "../../src/notify/webhook.ts";
import { fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort } from "../support/process.js";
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
  assert.deepEqual(Object.keys(JSON.parse(json.body)), ["title", "message", "devices"]);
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
  await fails(`http://127.0.0.1:${freePort()}/${SECRET}`, /cannot be reached: .*refused/);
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
});
