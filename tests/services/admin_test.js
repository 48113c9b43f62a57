/** Running a fleet from the shell and over HTTP, beside a real worker. */
import assert from "node:assert/strict";
import { MariaDB, shared } from "../support/databases.js";
import { device, fleet, idOf, range } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { must } from "../support/process.js";
import { Worker } from "../support/worker.js";

const mariadb = shared(MariaDB);
const TOKENS = { HTTP_TOKEN: "look", HTTP_ADMIN_TOKEN: "change" };
const FORM = "application/x-www-form-urlencoded";

const asker = (worker) => (method, path, body, headers) =>
  worker.get(path, {
    method,
    body: typeof body === "object" && !(body instanceof ReadableStream)
      ? JSON.stringify(body)
      : body,
    headers: { authorization: "Bearer change", ...headers },
    redirect: "manual",
  });

Deno.test("set, devices and forget, by name and by filter", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "off" });
  const json = async (...args) => JSON.parse((await worker.cli(...args, "--json")).stdout);
  const long = "Z".repeat(255);
  await publish(worker.brokerUrl, [...fleet(120), device(121, { name: long, description: "" })]);

  const set = await worker.cli(
    "set",
    "Simulated device 7",
    "--name",
    "Boiler",
    "--lost-after",
    "1s",
  );
  assert.match(set.stdout, /^Set "Boiler" .*pinned: name; lost after: 1s \(set for this device\)/);
  await worker.device(idOf(7), "lost");
  const table = (await worker.cli("devices")).stdout.trimEnd().split("\n");
  assert.match(table[1], /Boiler/);
  assert.match(table.at(-1), /^Z+… +unwatched/);
  assert.ok(table[1].length < 160);
  await publish(worker.brokerUrl, [device(7)]);
  assert.equal((await json("devices", "--sort", "-last_seen"))[0].name, "Boiler");
  assert.match((await worker.cli("set", "Boiler", "--name", "-18 °C")).stdout, /^Set "-18 °C"/);
  await worker.cli("set", idOf(7).slice(0, 8), "--reset", "name", "--reset", "lost-after");
  assert.partialDeepStrictEqual(await json("devices", idOf(7)), {
    name: "Simulated device 7",
    lost_after_seconds: null,
  });

  assert.deepEqual(await json("devices", "--unseen-for", "1h"), []);
  assert.ok((await json("devices", "--unseen-for", "1s")).length >= 120);
  const dry = await worker.cli("forget", "--search", "not real hardware");
  assert.match(dry.stdout, /Simulated device 99[^]*Deleted nothing; add --yes .* 120 device/);
  assert.equal((await json("forget", "--search", "not real hardware", "--yes")).forgotten, 120);
  assert.deepEqual((await json("devices")).map(({ id }) => id), [idOf(121)]);
});

Deno.test("set, disable and enable work on all that filters match, and only with --yes", async () => {
  await using worker = await Worker.start();
  const json = async (...args) => JSON.parse((await worker.cli(...args, "--json")).stdout);
  await publish(worker.brokerUrl, fleet(600));
  const slow = async () =>
    (await json("devices")).filter((one) => one.lost_after_seconds === 90_000);
  const set = ["set", "--at", "CELLAR", "--lost-after", "25h"];
  assert.match(
    (await worker.cli(...set)).stdout,
    /Simulated device 596[^]*add --yes to change these 120/,
  );
  assert.deepEqual(await slow(), []);
  const { ids, changed } = await json(...set, "--yes");
  assert.deepEqual([changed, ids.sort()], [120, (await slow()).map(({ id }) => id)]);
  assert.equal(
    (await json("disable", "--at", "attic", "--search", "device 3", "--yes")).changed,
    23,
  );
  assert.match((await worker.cli("enable", "--at", "attic", "--yes")).stdout, /Changed 23 of 120/);
  assert.equal((await worker.cli("set", "--at", "attic", "--name", "x", "--yes")).code, 2);
});

Deno.test("the command and the route give the same CSV, in which text stays text", async () => {
  await using worker = await Worker.start();
  const names = ["=1+1", " @x", 'Kühl "a", b', "two\r\nlines\x1b[2J"];
  await publish(worker.brokerUrl, [
    ...names.map((name, i) => device(i + 1, { name, location: "Here" })),
    ...fleet(150, 5),
  ]);
  const { stdout } = await worker.cli("devices", "--csv", "--at", "here");
  const response = await fetch(`${worker.url}/devices?format=csv&location=here&sort=name`);
  const bytes = await response.bytes();
  assert.deepEqual([[...bytes.subarray(0, 3)], new TextDecoder().decode(bytes)], [[
    0xef,
    0xbb,
    0xbf,
  ], stdout]);
  const read = "import csv, json, sys; print(json.dumps(list(csv.DictReader(sys.stdin))))";
  const rows = JSON.parse(await must(["python3", "-X", "utf8", "-c", read], { input: stdout }));
  assert.deepEqual(rows.map(({ name }) => name), [
    "'=1+1",
    "' @x",
    'Kühl "a", b',
    "two\nlines\\u001b[2J",
  ]);
  assert.deepEqual(Object.keys(rows[0]), [
    ...Object.keys(await worker.device(idOf(1))),
    "sensor_types",
    "actor_types",
    "lost_after",
  ]);
  assert.equal((await worker.get("/devices?format=csv")).text.split("\r\n").length, 156);
});

Deno.test("a device that the database will not give up is named, and the others are forgotten", async () => {
  const db = await mariadb.database();
  await using worker = await Worker.start({ DATABASE_URL: db.url, ...TOKENS });
  await publish(worker.brokerUrl, fleet(9));
  await db.sql(
    "CREATE TABLE readings (id BINARY(16), FOREIGN KEY (id) REFERENCES devices (id)); " +
      "INSERT INTO readings SELECT id FROM devices WHERE name LIKE '% 4'",
  );
  const { code, stdout, stderr } = await worker.cli("forget", "--status", "ok", "--yes");
  assert.equal(code, 1, stdout);
  assert.match(stdout, /Forgot 8 device/);
  assert.match(stderr, new RegExp(`cannot forget ${idOf(4)}: .*readings`));
  const { status, json } = await asker(worker)("DELETE", `/devices/${idOf(4)}`);
  assert.equal(status, 409, json.error);
  assert.match(json.error, /readings/);
});

Deno.test("changes over HTTP", async (t) => {
  await using worker = await Worker.start({ ...TOKENS, LOST_AFTER: "15m" });
  const ask = asker(worker);
  const twin = { ...device(5), mac_address: device(4).mac_address };
  await publish(worker.brokerUrl, [...fleet(4), twin]);
  const [path, form] = [`/devices/${idOf(1)}`, `/?device=${idOf(1)}`];
  const untouched = async () =>
    assert.equal((await ask("GET", `${path}/history`)).json.history.length, 1);

  await t.step("need the admin token", async () => {
    const own = { origin: worker.url, "content-type": FORM };
    for (const [authorization, code] of [["", 401], ["Bearer x", 401], ["Bearer look", 403]]) {
      assert.equal((await ask("PATCH", path, { name: "x" }, { authorization })).status, code);
      assert.equal((await ask("DELETE", path, undefined, { authorization })).status, code);
      assert.equal((await ask("POST", form, "name=x", { ...own, authorization })).status, 401);
    }
    await untouched();
  });

  await t.step("are refused from another site", async () => {
    for (
      const headers of [{ origin: "http://127.0.0.1:1" }, { origin: "null" }, {}, {
        origin: worker.url,
        "sec-fetch-site": "same-site",
      }]
    ) assert.equal((await ask("POST", form, "forget=yes", headers)).status, 403);
    assert.equal((await ask("DELETE", path, undefined, { origin: "null" })).status, 403);
    await untouched();
  });

  await t.step("are validated whole, and limited", async () => {
    for (
      const [body, reason] of [
        [{ location: "Roof", name: " " }, /^name: expected text that is not blank/],
        [{ name: "x".repeat(256) }, /^name: expected at most 255/],
        [{ location: 7 }, /^location: expected text/],
        [{ lost_after: 60 }, /^lost_after: expected a unit/],
        [{ disabled: "yes" }, /^disabled: expected true or false/],
        [{ nme: "x" }, /^nme: expected one of name/],
        ["{", /^expected a JSON object/],
        [[], /^expected a JSON object/],
      ]
    ) {
      const { status, json } = await ask("PATCH", path, body);
      assert.equal(status, 400);
      assert.match(json.error, reason);
    }
    const large = JSON.stringify({ name: "x" }) + " ".repeat(70_000);
    for (const body of [large, new Blob([large]).stream()]) {
      assert.equal((await ask("PATCH", path, body)).status, 413);
    }
    assert.equal((await ask("PUT", path, {})).headers.get("allow"), "GET, HEAD, PATCH, DELETE");
    await untouched();
  });

  await t.step("pin, undo and forget, by id or MAC", async () => {
    const edit = { name: "a\0\ud800", lost_after: "2h", disabled: true };
    const { json } = await ask("PATCH", "/devices/02:00:00:00:00:01", edit);
    assert.partialDeepStrictEqual(json, {
      name: "a\ufffd",
      pinned: ["name"],
      lost_after_seconds: 7200,
      status: "disabled",
    });
    const undone = await ask("PATCH", path, { name: null, lost_after: null, disabled: false });
    const { name, pinned, lost_after_seconds, status } = undone.json;
    assert.deepEqual([name, pinned, lost_after_seconds, status], [
      "Simulated device 1",
      [],
      900,
      "ok",
    ]);
    assert.equal((await ask("DELETE", path)).status, 204);
    for (const gone of [path, "/devices/Simulated%20device%202"]) {
      assert.equal((await ask("DELETE", gone)).status, 404);
    }
    for (const method of ["GET", "DELETE"]) {
      const { status, text } = await ask(method, `/devices/${twin.mac_address}`);
      assert.equal(status, 409);
      assert.ok(text.includes(idOf(4)));
      assert.ok(text.includes(idOf(5)));
    }
  });

  await t.step("leave nothing but our own lines in the log", () => {
    assert.equal(worker.child.stderr, "");
  });

  await t.step("a sorted list pages on after its last device has gone", async () => {
    const first = (await ask("GET", "/devices?sort=-name&limit=2")).json;
    await ask("DELETE", `/devices/${first.devices[1].id}`);
    const rest = (await ask("GET", `/devices?sort=-name&after=${first.next}`)).json;
    const ids = [...first.devices, ...rest.devices].map(({ id }) => id);
    assert.deepEqual([ids, rest.next], [range(4, 2).reverse().map(idOf), null]);
  });
});

Deno.test("with only the admin token, loopback needs it to look and to change", async () => {
  await using worker = await Worker.start({ HTTP_ADMIN_TOKEN: "change" });
  await publish(worker.brokerUrl, [device(1)]);
  assert.equal((await worker.get("/devices")).status, 200);
  for (const method of ["GET", "DELETE"]) {
    assert.equal((await worker.get(`/devices/${idOf(1)}`, { method, headers: {} })).status, 401);
  }
});
