import assert from "node:assert/strict";
import manifest from "../../deno.json" with { type: "json" };
import { COMMANDS } from "../../src/cli/commands.ts";
import { device, fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort, tempDir } from "../support/process.js";
import { read } from "../support/shipping.js";
import { cli, Worker } from "../support/worker.js";

Deno.test("--help names every command, and --version the release", async () => {
  const { stdout } = await cli(["--help"]);
  for (const name of Object.keys(COMMANDS)) assert.match(stdout, new RegExp(`^  ${name} `, "m"));
  assert.match((await cli(["copy", "--help"])).stdout, /Usage: .* copy --to URL/);
  assert.equal((await cli(["--version"])).stdout, `lambdaiot-discovery ${manifest.version}\n`);
});

Deno.test("the README's message is accepted with no warning", async () => {
  using dir = tempDir();
  dir.write("message.json", /```json\n([^]*?)```/.exec(read("README.md"))[1]);
  const { code, stderr } = await cli(["check", `${dir.path}/message.json`]);
  assert.deepEqual([code, stderr], [0, ""]);
});

Deno.test("a command's help explains each option, and its examples use only those", async () => {
  for (const [name, { options = {}, examples }] of Object.entries(COMMANDS)) {
    for (const [, used] of examples.join(" ").matchAll(/--([\w-]+)/g)) {
      assert.ok(used in options, used);
    }
    assert.ok(examples.length > 0 && examples.every((line) => line.startsWith(name)));
  }
  const { stdout } = await cli(["set", "--help"]);
  assert.match(
    stdout,
    /--lost-after DURATION +Mark it lost[^]*For example:\n +lambdaiot-discovery set /,
  );
});

Deno.test("announce with a wrong password says so", async () => {
  await using worker = await Worker.start({ MQTT_USERNAME: "me", MQTT_PASSWORD: "right" });
  const { stderr } = await cli(["announce"], { ...worker.env, MQTT_PASSWORD: "wrong" });
  assert.match(stderr, /login was refused.*MQTT_PASSWORD\n$/);
});

Deno.test("wrong usage exits with 2 and a hint", async () => {
  for (
    const [args, hint] of [
      [["device"], /did you mean "devices"/],
      [["constructor"], /unknown command/],
      [["check"], /usage: .* check FILE/],
      [["check", "missing.json"], /no such file/],
      [["ids", "aa:bb"], /expected a MAC/],
      [["ids", "aabbccddeeff", "--sensors", "many"], /--sensors: expected a whole number/],
      [["devices", "--status", "gone"], /ok, pending, lost, disabled/],
      [["devices", "--jsn"], /Unknown option '--jsn'/],
      [["forget", "--yes"], /give a device or a filter/],
      [["forget", "--search", " ", "--yes"], /--search: expected some text/],
      [["set", "kitchen", "--name", " "], /--name: expected text that is not blank/],
      [["set", "kitchen", "--name", "a", "--reset", "name"], /--reset: .*not both/],
      [["announce", "x", "--count", "2"], /not both/],
      [["copy"], /--to is required/],
    ]
  ) {
    const { code, stdout, stderr } = await cli(args);
    assert.deepEqual([code, stdout], [2, ""], args.join(" "));
    assert.match(stderr, hint);
  }
});

Deno.test("check prints the clean form, and warnings and reasons apart", async () => {
  const odd = device(1, { id: idOf(2) });
  const input = JSON.stringify({ ...odd, mac_address: "020000000001" });
  const warned = await cli(["check", "-"], {}, { input });
  assert.deepEqual([warned.code, JSON.parse(warned.stdout)], [0, odd]);
  assert.match(warned.stderr, new RegExp(`^warning: device.id: expected ${idOf(1)}`));

  using dir = tempDir();
  const strict = await cli(["check", dir.write("a.json", input)], { ID_POLICY: "strict" });
  assert.deepEqual([strict.code, strict.stdout], [1, ""]);
  assert.match(strict.stderr, /^rejected: device.id/);
  assert.equal((await cli(["check", "-"], {}, { input: "" })).code, 1);
});

Deno.test("ids and schema", async () => {
  const { stdout } = await cli(["ids", "AA-BB-CC-DD-EE-FF", "--sensors", "1", "--actors", "0"]);
  assert.equal(
    stdout,
    "device    3814fb88-565c-5dc8-9b91-60d4002b6edc\nsensor-0  2e4abd8d-5d31-56b9-9bd9-84d9d7d57947\n",
  );
  const { required } = JSON.parse((await cli(["schema"])).stdout);
  assert.deepEqual(required, ["mac_address", "device", "sensors", "actors"]);
});

Deno.test("devices, disable, enable and forget work beside a running worker", async () => {
  await using worker = await Worker.start({ KEEP_DISABLED: "true" });
  const json = async (...args) => JSON.parse((await worker.cli(...args, "--json")).stdout);
  assert.deepEqual(await json("devices"), []);
  await worker.cli("announce", "--count", "501");
  assert.equal((await json("devices")).length, 501);

  const mac = device(2).mac_address;
  assert.equal((await worker.cli("disable", mac)).stderr, "");
  await worker.cli(
    "announce",
    worker.dir.write("a.json", JSON.stringify(device(2, { name: "B" }))),
  );
  const table = (await worker.cli("devices", "--status", "disabled")).stdout.trimEnd().split("\n");
  assert.equal(table.length, 2);
  assert.match(table[1], /^B +disabled +Workshop/);

  assert.deepEqual(await json("enable", idOf(2)), { id: idOf(2), changed: true });
  assert.equal((await json("devices", mac)).status, "ok");
  assert.equal((await worker.cli("forget", mac)).code, 0);
  assert.equal((await worker.get(`/devices/${idOf(2)}`)).status, 404);
  for (const command of ["devices", "disable", "forget"]) {
    const { code, stderr } = await worker.cli(command, mac);
    assert.equal(code, 1, stderr);
    assert.match(stderr, /no device/);
  }
  worker.env.KEEP_DISABLED = "";
  assert.match((await worker.cli("disable", idOf(1))).stderr, /KEEP_DISABLED is off/);
});

Deno.test("a MAC that two devices share is not guessed at", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [device(1), {
    ...device(2),
    mac_address: device(1).mac_address,
  }]);
  const { code, stderr } = await worker.cli("forget", device(1).mac_address);
  assert.equal(code, 1);
  assert.ok(stderr.includes(idOf(1)));
  assert.ok(stderr.includes(idOf(2)));
});

Deno.test("no command passes a device's control characters to the terminal", async () => {
  await using worker = await Worker.start();
  const name = "a\x1b]0;x\x07\x9b\u202e";
  const message = device(1, { name, description: name, location: name });
  message.sensors[0].type = name;
  await publish(worker.brokerUrl, [message]);
  const good = worker.dir.write("good.json", JSON.stringify(message));
  const bad = worker.dir.write("bad.json", name);
  for (
    const args of [
      "devices",
      "devices --json",
      `devices ${idOf(1)}`,
      `disable ${idOf(1)}`,
      `check ${good}`,
      `check ${bad}`,
    ]
  ) {
    const { output } = await worker.cli(...args.split(" "));
    assert.match(output, /a\\u001b/);
    assert.doesNotMatch(output, /[^\P{Cc}\n]|\u202e/u);
  }
});

Deno.test("health and announce say what is not there", async () => {
  await using worker = await Worker.start();
  assert.equal((await worker.cli("health")).code, 0);
  await worker.child.stop();
  const [health, announce] = [await worker.cli("health"), await worker.cli("announce")];
  assert.deepEqual([health.code, announce.code], [1, 1]);
  assert.match(health.output + announce.output, /no worker answers[^]*Is the worker running/);

  worker.env.MQTT_URL = `mqtt://127.0.0.1:${freePort()}`;
  await worker.spawn().down("broker");
  const { code, stdout } = await worker.cli("health");
  assert.deepEqual([code, stdout], [1, "not ready: broker down\n"]);
});

Deno.test("only migrate and the worker create a database file", async () => {
  using dir = tempDir();
  const env = { DATABASE_URL: `sqlite:${dir.path}/new/a.db` };
  for (const args of [["devices", "--json"], ["disable", idOf(1)]]) {
    const { code, stdout, stderr } = await cli(args, env);
    assert.equal(code, 1, stderr);
    assert.equal(stdout, "", stderr);
    assert.match(stderr, /does not exist/);
  }
  assert.equal((await cli(["copy", "--to", `sqlite:${dir.path}/b.db`], env)).code, 1);
  assert.deepEqual([...Deno.readDirSync(dir.path)], []);
  assert.equal((await cli(["migrate"], env)).code, 0);
  assert.ok(Deno.statSync(`${dir.path}/new/a.db`).size > 0);
});

Deno.test("forget names the device, and takes no capital M for minutes", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(2));
  const { code, stderr } = await worker.cli("forget", "--unseen-for", "6M", "--yes");
  assert.equal(code, 2);
  assert.match(stderr, /months or minutes; write 180d or 6min/);
  assert.equal((await worker.cli("devices", "--unseen-for", "PT6M")).code, 0);
  const { stdout } = await worker.cli("forget", idOf(1).slice(0, 2));
  assert.match(stdout, /^Forgot "Simulated device 1"/);
});

Deno.test("commands show what matters first, tell devices apart, and take a device or a place", async () => {
  await using worker = await Worker.start({ TZ: "Asia/Tokyo" });
  const long = { name: "W".repeat(200), location: "" };
  await publish(worker.brokerUrl, [
    device(1, { name: "Door" }),
    device(2, { name: "Door" }),
    device(3, { name: "Freezer" }),
    device(4, long),
  ]);
  const [table, twins, near, detail, ofOne, nowhere] = await Promise.all([
    ["disable", "--at", "cellar", "--yes"],
    ["devices", "Door"],
    ["devices", "freez"],
    ["devices", "Freezer"],
    ["history", "Freezer", "--since", "yesterday"],
    ["history", "--at", "", "--json"],
  ].map((args) => worker.cli(...args)));
  assert.match(table.stdout, /^NAME +STATUS +LOCATION.*\nDoor +disabled +Cellar/);
  assert.match(twins.stderr, /"Door", in Workshop, 02:00:00:00:00:02, ok/);
  assert.match(near.stderr, /did you mean .*"Freezer"/);
  const [time] = /\S+ \d\d:\d\d:\d\d/.exec(ofOne.stdout);
  assert.match(detail.stdout, new RegExp(`First seen +${time}`));
  assert.equal(ofOne.stdout.trim().split("\n").length, 2);
  assert.deepEqual(JSON.parse(nowhere.stdout).map(({ device_id }) => device_id), [idOf(4)]);
  assert.match((await worker.cli("devices", "--at", "")).stdout, /\nW{29}… +unwatched/);
});

Deno.test("a zone that is misspelt is named, and those that are at UTC are not", async () => {
  const warning = async (TZ) =>
    (await cli(["check", "-"], { TZ }, { input: "" })).stderr.match(/TZ: .*/)?.[0];
  assert.match(await warning("Europe/Berlinn"), /no known zone/);
  for (const zone of ["UTC", "Europe/Berlin", "Atlantic/Reykjavik"]) {
    assert.equal(await warning(zone), undefined, zone);
  }
});
