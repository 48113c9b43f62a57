/** Backups, migrations and `doctor` where rights, locks or time are short. */
import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { fleet, idOf, range } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort, must, run, tempDir } from "../support/process.js";
import { filled, held, storeAt } from "../support/stores.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const [sqlite, mariadb, postgres] = [shared(SQLite), shared(MariaDB), shared(Postgres)];
/** Root without its right to ignore permissions, which can still read Deno's cache. */
const UNPRIVILEGED = Deno.uid() === 0
  ? ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
  : [];
const unprivileged = (args, env) => run([...UNPRIVILEGED, ...PROGRAM, ...args], { env, cwd: "/" });

Deno.test("a user who may only read backs up all devices, also through a link", async () => {
  using dir = tempDir();
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(50));
  Deno.symlinkSync(worker.file, `${dir.path}/link.db`);
  Deno.chmodSync(worker.file, 0o444);
  const env = { DATABASE_URL: `sqlite:${dir.path}/link.db` };
  assert.match((await unprivileged(["backup", `${dir.path}/backup.db`], env)).output, /Wrote 50/);
});

Deno.test("where a file can be read only through a copy, a missing temporary folder is named", async () => {
  const db = await filled(sqlite, 1);
  Deno.chmodSync(db.path, 0o444);
  const env = { DATABASE_URL: (await sqlite.database()).url, TMPDIR: "/nonexistent" };
  assert.match((await unprivileged(["restore", db.path], env)).stderr, /temporary folder.*TMPDIR/);
});

Deno.test("doctor finds a folder that cannot be written", async () => {
  using dir = tempDir();
  Deno.chmodSync(dir.path, 0o555);
  const { stdout } = await unprivileged(["doctor"], {
    DATABASE_URL: `sqlite:${dir.path}/x.db`,
    MQTT_LISTEN: `${freePort()}`,
  });
  assert.match(stdout, /FIX +database +this user cannot write in/);
});

for (const holder of [mariadb, postgres]) {
  Deno.test(`${holder.name}: an account that may not read all of the registry makes no backup`, async () => {
    const db = await filled(holder, 1);
    await holder.server.createUser("reader", "pw");
    const account = holder === mariadb ? "reader@localhost" : "reader";
    const env = { DATABASE_URL: holder.server.url(db.name, "reader:pw") };
    for (
      const tables of [["devices", "sensors", "actors"], [
        "discovery_migrations",
        "discovery_devices",
        "discovery_history",
      ]]
    ) {
      for (const table of tables) await db.sql(`GRANT SELECT ON ${table} TO ${account}`);
      const { code, stderr } = await cli(["backup", "backup.db"], env);
      assert.equal(code, 1, stderr);
      assert.match(stderr, /table discovery_/);
    }
  });

  Deno.test(`${holder.name}: doctor says that a migration is due, and it runs again after the way back`, async () => {
    const db = await filled(holder, 1);
    await db.sql(
      "UPDATE discovery_devices SET heard_at = 7; DELETE FROM discovery_migrations WHERE version > 5",
    );
    const { stdout } = await cli(["doctor"], {
      DATABASE_URL: db.url,
      MQTT_LISTEN: `${freePort()}`,
    });
    assert.match(stdout, /FIX +database +a migration is due/);
    await using store = await storeAt(db.url);
    assert.equal((await store.lastHeard()).heard_at, 0);
  });
}

Deno.test("Postgres: a migration may take longer than any other statement, and says what it waits for", async () => {
  const db = await filled(postgres, 1);
  await db.sql(`
    DROP INDEX discovery_history_by_time;
    DELETE FROM discovery_migrations WHERE version > 4;
    CREATE FUNCTION slow() RETURNS event_trigger AS 'BEGIN PERFORM pg_sleep(12); END' LANGUAGE plpgsql;
    CREATE EVENT TRIGGER slow ON ddl_command_start WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION slow()`);
  await using worker = await Worker.start({ DATABASE_URL: db.url });
  assert.match(worker.log, /migration has waited .*: CREATE INDEX .*discovery_history_by_time/);
  assert.deepEqual(worker.lines(/ERROR/), []);
});

// No network share is to be had, so the system's answer to a lock in one folder is played.
const REFUSE_LOCKS = `
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
static int call(const char *name, int fd, int command, void *argument) {
  char link[64], path[512] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  if (command == F_SETLK && readlink(link, path, 511) > 0 && strstr(path, "/share/")) {
    errno = ENOLCK;
    return -1;
  }
  return ((int (*)(int, int, void *))dlsym(RTLD_NEXT, name))(fd, command, argument);
}
#define WRAP(name) int name(int fd, int command, ...) { \\
  va_list more; va_start(more, command); return call(#name, fd, command, va_arg(more, void *)); }
WRAP(fcntl) WRAP(fcntl64)
`;

Deno.test("a share that refuses locks is named by doctor, and takes a backup that can be restored", async () => {
  using dir = tempDir();
  const LD_PRELOAD = `${dir.path}/refuse.so`;
  await must(["gcc", "-shared", "-fPIC", "-o", LD_PRELOAD, dir.write("refuse.c", REFUSE_LOCKS)]);
  Deno.mkdirSync(`${dir.path}/share`);
  const file = dir.write("share/x.db", "");
  const onShare = { LD_PRELOAD, DATABASE_URL: `sqlite:${file}`, MQTT_LISTEN: `${freePort()}` };
  const { stdout } = await cli(["doctor"], onShare);
  assert.match(stdout, /FIX +database .*network share/);
  assert.doesNotMatch(stdout, /power cut/);

  const env = { LD_PRELOAD, DATABASE_URL: (await filled(sqlite, 3)).url };
  for (const _ of range(2)) assert.match((await cli(["backup", file], env)).output, /^Wrote 3/);
  assert.match((await cli(["restore", file, "--yes"], env)).output, /^Restored 3/);
});

Deno.test("a kill at any step of restore leaves a whole registry in place", async () => {
  const [file, calls] = [(await filled(sqlite, 2)).path, "link,linkat,rename,renameat,renameat2"];
  for (const call of ["link,linkat", "rename,renameat,renameat2"]) {
    const db = await filled(sqlite, 3);
    const strace = [
      "strace",
      "-f",
      "-o",
      "/dev/null",
      "-P",
      db.path,
      "-P",
      `${db.path}.partial`,
      `--trace=${calls}`,
      `--inject=${call}:signal=KILL`,
    ];
    const { code } = await run([...strace, ...PROGRAM, "restore", file, "--yes"], {
      env: { DATABASE_URL: db.url },
      cwd: "/",
    });
    assert.notEqual(code, 0);
    assert.equal((await held(db.url)).length, 3);
  }
});

Deno.test("at a terminal, forget asks first when only a few digits of an id fit", async () => {
  const db = await filled(sqlite, 2);
  const atTerminal = async (typed, input) => {
    const command = [...PROGRAM, "forget", typed].map((word) => `'${word}'`).join(" ");
    const options = { env: { DATABASE_URL: db.url }, cwd: "/", input };
    return (await run(["script", "-qec", command, "/dev/null"], options)).stdout;
  };
  const start = idOf(1).slice(0, 2);
  assert.match(await atTerminal(start, "\n"), /Forget "Simulated device 1".*Forgot nothing/s);
  assert.match(await atTerminal(start, "y\n"), /Forgot "Simulated device 1"/);
  assert.doesNotMatch(await atTerminal(idOf(2).slice(0, 6), "n\n"), /y\/N/);
  assert.deepEqual(await held(db.url), []);
});
