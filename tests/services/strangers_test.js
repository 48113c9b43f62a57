/** With no option set, nobody else gets at the registry, its traffic or the devices' password. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { certificates } from "../support/certificates.js";
import { MariaDB, ORACLE, Postgres, shared } from "../support/databases.js";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { filesIn, freePort, run, tempDir } from "../support/process.js";
import { shellBlock } from "../support/shipping.js";
import { slowLink } from "../support/slow_link.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];

Deno.test("whoever has the broker's port is sent nothing, if a login or the address is set", async () => {
  let visits = 0;
  await using stranger = createServer((socket) => (visits++, socket.destroy()));
  await once(stranger.listen(freePort(), "127.0.0.1"), "listening");
  const ports = { MQTT_LISTEN: `${stranger.address().port}`, HTTP_LISTEN: `${freePort()}` };
  const login = { MQTT_USERNAME: "device", MQTT_PASSWORD: "secret" };
  for (
    const [command, env] of [["run", {}], ["run", login], ["doctor", login], ["announce", login]]
  ) {
    const { code, output } = await cli([command], { ...ports, ...env });
    assert.match(output, /set MQTT_URL/, command);
    assert.equal(code, 1);
  }
  assert.equal(visits, 0);
});

Deno.test("with neither set, the broker on port 1883 is used", async () => {
  using dir = tempDir();
  // In a network of its own, where that port is free.
  const script = `ip link set lo up; mosquitto -c ${dir.write("conf", "user root")} & broker=$!
    trap 'kill $broker $worker' EXIT
    until mosquitto_pub -t x -n; do sleep 0.1; done
    ! MQTT_USERNAME=device MQTT_PASSWORD=secret "$@" run
    "$@" run & worker=$!
    until "$@" health; do kill -0 $worker; done`;
  const { code, output } = await run(["unshare", "-rn", "sh", "-ec", script, "sh", ...PROGRAM], {
    cwd: dir.path,
  });
  assert.match(output, /set MQTT_URL[^]*using the broker already there/);
  assert.equal(code, 0, output);
});

Deno.test("the manual's lines give no worker that a stranger can log in to", async () => {
  using dir = tempDir();
  dir.write(".env", shellBlock("README.md", "MQTT_LISTEN"));
  const pasted = await cli(["run"], {}, { cwd: dir.path });
  assert.deepEqual([pasted.code, /MQTT_PASSWORD/.test(pasted.stderr)], [2, true]);
  const old = { MQTT_LISTEN: "0.0.0.0:1883", MQTT_USERNAME: "device", MQTT_PASSWORD: "choose-one" };
  const { stderr } = await cli(["migrate"], { ...old, HTTP_ADMIN_TOKEN: "choose-another" });
  assert.deepEqual(stderr.match(/\w+(?=: this is the manual's example)/g), [
    "MQTT_PASSWORD",
    "HTTP_ADMIN_TOKEN",
  ]);
});

Deno.test("what we create is closed to other users, and what is shared on purpose stays so", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [device(1)]);
  const modeOf = (name) => (Deno.statSync(`${worker.dir.path}/${name}`).mode & 0o777).toString(8);
  const inData = () => [
    ...new Set(
      filesIn({ path: `${worker.dir.path}/data` }).map((name) => modeOf(`data/${name}`)),
    ),
  ];
  for (const [name, mode] of [["everyones.db", 0o644], ["groups.db", 0o640]]) {
    Deno.chmodSync(worker.dir.write(name, ""), mode);
  }
  for (const name of ["new.db", "everyones.db", "groups.db"]) await worker.cli("backup", name);
  await worker.cli("copy", "--to", "sqlite:copy.db");
  assert.deepEqual(["new.db", "everyones.db", "groups.db", "copy.db"].map(modeOf), [
    "600",
    "600",
    "640",
    "600",
  ]);
  assert.deepEqual(inData(), ["600"]);

  await worker.child.stop();
  Deno.chmodSync(worker.file, 0o660);
  assert.equal((await worker.cli("restore", "new.db", "--yes")).code, 0);
  await worker.spawn().ready();
  assert.deepEqual(inData(), ["660"]);
});

Deno.test("a SQLite file that is mounted alone is refused, by every command that writes it", async () => {
  using dir = tempDir();
  await cli(["migrate"], { DATABASE_URL: "sqlite:outside.db" }, { cwd: dir.path });
  Deno.copyFileSync(`${dir.path}/outside.db`, `${dir.path}/saved.db`);
  const script = 'touch inside.db; mount --bind outside.db inside.db; exec "$@"';
  const inContainer = (DATABASE_URL, ...args) =>
    run(["unshare", "-rm", "sh", "-ec", script, "sh", ...PROGRAM, ...args], {
      cwd: dir.path,
      env: { DATABASE_URL, HTTP_LISTEN: `${freePort()}`, MQTT_LISTEN: `${freePort()}` },
    });
  for (const line of ["run", "doctor", "migrate", "restore saved.db --yes"]) {
    const { code, output } = await inContainer("sqlite:inside.db", ...line.split(" "));
    assert.match(output, /mounted alone.*Mount its folder/, line);
    assert.equal(code, 1);
  }
  assert.match(
    (await inContainer("sqlite:saved.db", "backup", "inside.db")).stderr,
    /mounted alone/,
  );
});

/** Whether the traffic of a `migrate` shows our SQL, and what that says. */
async function overhear(server, url, env) {
  let isPlain = false;
  using link = await slowLink(
    server.port,
    Infinity,
    (_, bytes) => isPlain ||= bytes.includes("discovery_"),
  );
  const DATABASE_URL = url.replace(`:${server.port}`, `:${link.port}`);
  const { code, stderr } = await cli(["migrate"], { DATABASE_URL, ...env });
  return { code, stderr, isPlain };
}

for (
  const [holder, Kind, name] of [[mariadb, MariaDB, "ssl-mode"], [postgres, Postgres, "sslmode"]]
) {
  const [prefer, off] = Kind === MariaDB ? ["PREFERRED", "DISABLED"] : ["prefer", "disable"];
  Deno.test(`${holder.name}: TLS is used wherever the server has it, unless the URL turns it off`, async () => {
    using certs = await certificates();
    // Oracle's server makes a certificate of its own.
    await using server = await Kind.start({
      tls: Kind === MariaDB && ORACLE ? "own" : certs.nameless,
    });
    const [{ url }, plain] = [await server.database(), await holder.database()];
    const fine = { code: 0, stderr: "" };
    for (const query of ["", `?${name}=${prefer}`]) {
      assert.deepEqual(await overhear(server, url + query), { ...fine, isPlain: false });
      assert.deepEqual(await overhear(holder.server, plain.url + query), {
        ...fine,
        isPlain: true,
      });
    }
    assert.deepEqual(await overhear(server, `${url}?${name}=${off}`), { ...fine, isPlain: true });
    if (Kind === MariaDB) await server.sql("SET GLOBAL require_secure_transport = ON");
    await using worker = await Worker.start({ DATABASE_URL: url });
    await publish(worker.brokerUrl, [device(1)]);
    await worker.device(idOf(1));
  });

  Deno.test(`${holder.name}: if TLS that nobody asked for fails, it connects without, and warns`, async () => {
    using certs = await certificates();
    await using server = await Kind.start({ tls: certs.server });
    const { url, name: database } = await server.database();
    // Cuts each connection on which TLS begins, as some firewalls do.
    const firewall = createServer((client) => {
      const far = connect(server.port, "127.0.0.1");
      for (const side of [client, far]) {
        side.on("error", () => {}).on("close", () => (client.destroy(), far.destroy()));
      }
      client.on("data", (bytes) => bytes.includes("\x16\x03\x01") && client.destroy()).pipe(far)
        .pipe(client);
    }).unref();
    await once(firewall.listen(0, "127.0.0.1"), "listening");
    const through = url.replace(`:${server.port}`, `:${firewall.address().port}`);
    const { code, stderr } = await cli(["migrate"], { DATABASE_URL: through });
    assert.match(stderr, new RegExp(`^warning: .*not encrypted.*${name}=${off}`));
    assert.equal(code, 0);
    assert.equal(
      (await cli(["migrate"], { DATABASE_URL: through, DATABASE_CA_FILE: certs.ca.cert })).code,
      1,
    );
    firewall.close();

    // A wrong password is no reason to send it again in plain text.
    await server.createUser("discovery_user", "pw");
    const wrong = await overhear(server, server.url(database, "discovery_user:wrong"));
    assert.deepEqual([wrong.code, wrong.isPlain], [1, false]);
  });
}

Deno.test("Postgres: Supabase's roles get none of our tables, and doctor's REVOKE closes the others", async () => {
  await postgres.server.sql("CREATE ROLE anon; CREATE ROLE authenticated");
  const grantAll = "GRANT ALL ON TABLES TO anon, authenticated";
  const db = await postgres.database();
  const ours = (...args) => cli(args, { DATABASE_URL: db.url });
  const open = async () =>
    (await db.sql(`SELECT DISTINCT table_name AS name FROM information_schema.role_table_grants
      WHERE grantee IN ('anon', 'authenticated') ORDER BY 1`)).map(({ name }) => name);
  await db.sql(
    `ALTER DEFAULT PRIVILEGES IN SCHEMA public ${grantAll}; CREATE TABLE theirs (n INT)`,
  );
  await ours("migrate");
  assert.deepEqual(await open(), ["theirs"]);
  assert.doesNotMatch((await ours("doctor")).stdout, /REVOKE/);

  // As an earlier release has left them.
  await db.sql(`GRANT ALL ON ALL TABLES IN SCHEMA public TO anon, authenticated;
    DELETE FROM discovery_migrations WHERE version > 6`);
  await ours("migrate");
  assert.deepEqual(await open(), ["actors", "devices", "sensors", "theirs"]);
  await db.sql(/FIX +database .*(REVOKE .*)/.exec((await ours("doctor")).stdout)[1]);
  assert.deepEqual(await open(), ["theirs"]);
});
