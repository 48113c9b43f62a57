import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { certificates } from "../support/certificates.js";
import { freePort, must, tempDir } from "../support/process.js";
import { cli } from "../support/worker.js";

Deno.test("a private or self-signed certificate is refused with a cure, and the cure works", async () => {
  using all = await certificates();
  using dir = tempDir();
  const own = { cert: `${dir.path}/own.crt`, key: `${dir.path}/own.key` };
  await must([
    ..."openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=own".split(" "),
    ...["-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"],
    ...["-out", own.cert, "-keyout", own.key],
  ]);
  for (
    const [pair, ca, expected] of [
      [all.server, undefined, /UnknownIssuer.*set NOTIFY_CA_FILE/],
      [all.server, all.ca, /answered 200/],
      [all.named, all.ca, /host in NOTIFY_URL that the certificate names/],
      [all.stranger, all.stranger, /self-signed.*CA:FALSE/],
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
      client.pipe(connect(options.port, "127.0.0.1").on("error", () => {})).pipe(client);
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
