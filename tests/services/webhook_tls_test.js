import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { TEST } from "../../src/notify/own_messages.ts";
import { post } from "../../src/notify/webhook.ts";
import { certificates } from "../support/certificates.js";
import { Child, freePort, must, tempDir, untilListening } from "../support/process.js";
import { receiver } from "../support/receiver.js";
import { until } from "../support/wait.js";
import { cli } from "../support/worker.js";

Deno.test("a private or self-signed certificate is refused with a cure, and the cure works", async () => {
  using all = await certificates();
  using dir = tempDir();
  const own = { cert: `${dir.path}/own.crt`, key: `${dir.path}/own.key` };
  await must([
    ..."openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=own".split(" "),
    ...["-addext", "subjectAltName=IP:127.0.0.1"],
    ...["-out", own.cert, "-keyout", own.key],
  ]);
  for (
    const [pair, ca, expected] of [
      [all.server, undefined, /certificate.*set NOTIFY_CA_FILE/],
      [all.server, all.ca, /answered 200/],
      [all.named, all.ca, /host in the address that the certificate names/],
      [own, undefined, /self-signed certificate, to that itself/],
      [own, own, /answered 200/],
    ]
  ) {
    const [cert, key] = [pair.cert, pair.key].map((path) => Deno.readTextFileSync(path));
    const options = { hostname: "127.0.0.1", port: freePort(), cert, key, onListen() {} };
    await using server = Deno.serve(options, () => new Response());
    const env = {
      NOTIFY_URL: `https://127.0.0.1:${server.addr.port}/`,
      NOTIFY_CA_FILE: ca?.cert ?? "",
    };
    assert.match((await cli(["notify"], env)).output, expected);
  }
});

Deno.test("a proxy's login goes to the proxy, and not through its tunnel", async () => {
  using all = await certificates();
  const [cert, key] = [all.client.cert, all.client.key].map((path) => Deno.readTextFileSync(path));
  const [toProxy, toReceiver] = [[], []];
  const options = { hostname: "127.0.0.1", port: freePort(), cert, key, onListen() {} };
  await using _receiver = Deno.serve(options, ({ headers }) => {
    toReceiver.push(headers.get("proxy-authorization"));
    return new Response();
  });
  await using proxy = createServer((client) =>
    client.on("error", () => {}).once("data", (head) => {
      toProxy.push(String(head));
      client.write("HTTP/1.1 200 OK\r\n\r\n");
      const far = connect(options.port, "127.0.0.1").on("error", () => {});
      client.pipe(far.on("close", () => client.destroySoon())).pipe(client);
    })
  );
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  const notify = (port) =>
    cli(["notify"], {
      NOTIFY_URL: "https://client.invalid/",
      NOTIFY_CA_FILE: all.ca.cert,
      HTTPS_PROXY: `http://me:p%40ss@127.0.0.1:${port}`,
    });
  assert.match((await notify(proxy.address().port)).output, /through the proxy .* answered 200/);
  assert.match(toProxy[0], new RegExp(`^CONNECT client.invalid:443 [^]*Basic ${btoa("me:p@ss")}`));
  assert.deepEqual(toReceiver, [null]);
  assert.match((await notify(freePort())).stderr, /the proxy \S+ cannot be reached.*NO_PROXY/);
});

/** Deno cannot listen without accepting. */
const FULL_QUEUE = `
import signal, socket, sys
server = socket.create_server(("127.0.0.1", int(sys.argv[1])), backlog=0)
waiting = socket.create_connection(server.getsockname())
print("full", flush=True)
signal.pause()`;

Deno.test("what was never sent is refused, however the connection fails to come about", async () => {
  const full = `127.0.0.1:${freePort()}`;
  await using python = new Child(["/usr/bin/python3", "-c", FULL_QUEUE, full.split(":")[1]]);
  await until(() => python.output.includes("full"), () => python.output);
  const open = new Set();
  await using server = createServer((socket) => {
    open.add(socket.on("error", () => {}).on("close", () => open.delete(socket)).resume());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const mute = `127.0.0.1:${server.address().port}`;
  for (
    const [url, proxy, expected] of [
      [`http://${full}/`, undefined, "refused"],
      [`https://${full}/`, undefined, "refused"],
      [`https://${mute}/`, undefined, "refused"],
      ["https://receiver.invalid/", `http://${full}`, "refused"],
      ["https://receiver.invalid/", `http://${mute}`, "refused"],
      ["https://receiver.invalid/", `socks5h://${mute}`, "refused"],
      [`http://${mute}/`, undefined, "unknown"],
    ]
  ) {
    const settings = { url: new URL(url), proxy: proxy && new URL(proxy), format: "text" };
    const { outcome, words } = await post(settings, TEST, 1000);
    assert.equal(outcome, expected, `${url} through ${proxy}: ${words}`);
  }
  await until(() => open.size === 0, "every connection to be closed");
});

Deno.test("a proxy that refuses the tunnel is named, and its login is not", async () => {
  await using proxy = createServer((client) =>
    client.on("error", () => {}).once("data", () => client.end("HTTP/1.1 407 Who\r\n\r\n"))
  );
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  const HTTPS_PROXY = `http://me:hunter2@127.0.0.1:${proxy.address().port}`;
  const { stderr } = await cli(["notify"], { NOTIFY_URL: "https://client.invalid/", HTTPS_PROXY });
  assert.match(stderr, /through the proxy 127.* 407/);
  assert.doesNotMatch(stderr, /hunter2/);
});

Deno.test("a SOCKS proxy in ALL_PROXY carries the message", async () => {
  using hook = receiver();
  const port = freePort();
  await using proxy = new Child(
    ["microsocks", "-i", "127.0.0.1", "-p", port, "-u", "me", "-P", "p@ss"].map(String),
  );
  await untilListening(port, proxy);
  const through = (login) =>
    post({
      url: new URL(hook.url),
      proxy: new URL(`socks5://${login}@127.0.0.1:${port}`),
      format: "text",
    }, TEST);
  assert.equal((await through("me:p%40ss")).outcome, "taken");
  assert.equal((await through("me:wrong")).outcome, "refused");
  assert.equal(hook.requests.length, 1);
});
