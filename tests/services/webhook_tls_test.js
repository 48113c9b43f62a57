import assert from "node:assert/strict";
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
