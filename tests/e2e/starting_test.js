/** What may go wrong between typing the command and a worker that listens. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort, tempDir } from "../support/process.js";
import { cli, Worker } from "../support/worker.js";

Deno.test("a worker that has no terminal, as under nohup, goes on after SIGHUP", async () => {
  await using worker = await Worker.start();
  worker.child.signal("SIGHUP");
  await worker.logged(/going on after SIGHUP/);
  await publish(worker.brokerUrl, [device(1)]);
  await worker.device(idOf(1));
});

Deno.test("doctor and the worker name a stranger on the page's port, and an address that is not ours", async () => {
  await using stranger = Deno.serve(
    { hostname: "127.0.0.1", port: freePort(), onListen() {} },
    () => new Response("hello"),
  );
  const free = { HTTP_LISTEN: `${freePort()}`, MQTT_LISTEN: `${freePort()}` };
  for (
    const [env, cause] of [
      [{ HTTP_LISTEN: `${stranger.addr.port}` }, "HTTP_LISTEN: .*Another program has that port"],
      [
        { MQTT_LISTEN: "192.0.2.1:1883", MQTT_ALLOW_ANONYMOUS: "1" },
        "MQTT_LISTEN: .*no such address",
      ],
    ]
  ) {
    assert.match((await cli(["doctor"], { ...free, ...env })).stdout, new RegExp(`FIX .*${cause}`));
    assert.match((await cli(["run"], { ...free, ...env })).output, new RegExp(cause));
  }
});

Deno.test("a SQLite path may be percent-encoded or hold a ?, and no registry is passed over", async () => {
  using dir = tempDir();
  const migrate = (path) => cli(["migrate"], { DATABASE_URL: `sqlite://${dir.path}/${path}` });
  const made = async (typed, path) => {
    const { stdout, stderr } = await migrate(typed);
    assert.ok(stdout.startsWith(`sqlite:${dir.path}/${path} `), stdout + stderr);
    return stderr;
  };
  assert.equal(await made("My%20Data/d.db", "My Data/d.db"), "");
  assert.equal(await made("what?/d.db", "what?/d.db"), "");
  assert.equal(await made("100%/d.db", "100%/d.db"), "");
  assert.match(await made("a%20b.db?mode=rwc", "a b.db"), /takes no options/);
  assert.deepEqual(["My%20Data", "what"].filter((name) => existsSync(`${dir.path}/${name}`)), []);

  Deno.mkdirSync(`${dir.path}/really%20so`);
  assert.equal(await made("really%20so/d.db", "really%20so/d.db"), "");
  // Where an earlier release has put the registry.
  Deno.mkdirSync(`${dir.path}/My%20Data`);
  for (const [typed, old] of [["My%20Data/d.db", "My%20Data/d.db"], ["why?/d.db", "why"]]) {
    dir.write(old, "");
    assert.match(await made(typed, old), /can mean .* which is used, or .*move the first/);
  }
});
