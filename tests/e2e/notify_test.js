import assert from "node:assert/strict";
import { freePort } from "../support/process.js";
import { receiver, SECRET } from "../support/receiver.js";
import { cli } from "../support/worker.js";

Deno.test("notify sends each format as its receivers want it, with the login as basic auth", async () => {
  using hook = receiver();
  const NOTIFY_URL = hook.url.replace("//", "//me:p%40ss@");
  for (const NOTIFY_FORMAT of ["", "chat", "text"]) {
    const { code, stdout } = await cli(["notify"], { NOTIFY_URL, NOTIFY_FORMAT });
    assert.deepEqual([code, /answered 200: ok/.test(stdout)], [0, true]);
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
    assert.deepEqual(
      [code, expected.test(output), output.length < 500],
      [exit, true, true],
      output,
    );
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
