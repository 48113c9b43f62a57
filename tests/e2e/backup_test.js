import assert from "node:assert/strict";
import { backupContract } from "../contracts/backup.js";
import { isOnSdCard } from "../../src/stores/files/disk.ts";
import { shared, SQLite } from "../support/databases.js";
import { apply, fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { asUser, Child, filesIn, freePort, tempDir } from "../support/process.js";
import { receiver } from "../support/receiver.js";
import { filled, held, storeAt } from "../support/stores.js";
import { until } from "../support/wait.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const sqlite = shared(SQLite);

backupContract(sqlite);

Deno.test("a backup that fails or is killed leaves the last one as it was", async () => {
  using dir = tempDir();
  const file = `${dir.path}/backup.db`;
  await cli(["migrate"], { DATABASE_URL: `sqlite:${file}` });
  const last = Deno.readFileSync(file);
  const { url, path } = await sqlite.database();
  {
    await using store = await storeAt(url);
    await apply(store, fleet(4000));
  }
  for (const DATABASE_URL of [`${url}.missing`, `mysql://root@127.0.0.1:${freePort()}/x`]) {
    assert.equal((await cli(["backup", file], { DATABASE_URL })).code, 1);
  }
  const env = { DATABASE_URL: url };
  for (
    const [target, why] of [[path, /in use/], [dir.path, /not a file/], [
      `${file}s/a`,
      /does not exist/,
    ]]
  ) {
    const { code, stderr } = await cli(["backup", target], env);
    assert.equal(code, 1, stderr);
    assert.match(stderr, why);
  }
  await using killed = new Child([...PROGRAM, "backup", file], { env, cwd: dir.path });
  await until(() => filesIn(dir).includes("backup.db.partial"));
  await killed.stop("SIGKILL");
  assert.deepEqual(Deno.readFileSync(file), last);
  assert.match((await cli(["backup", file], env)).stdout, /Wrote 4000 device/);
  assert.deepEqual(filesIn(dir), ["backup.db"]);
});

Deno.test("after a power cut has emptied the file, all say so, and the last backup is kept", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(300));
  await worker.cli("backup", "nightly.db");
  await worker.child.stop();
  Deno.truncateSync(worker.file);
  assert.match((await worker.cli("doctor")).stdout, /FIX +database .*found empty.*restore/);
  await worker.spawn().ready();
  assert.match(worker.log, new RegExp(`WARN .*${worker.file} was found empty`));
  await worker.logged(new RegExp(`registry in ${worker.fileUrl}`));
  await publish(worker.brokerUrl, fleet(200));
  const { stderr } = await worker.cli("backup", "nightly.db");
  const [, kept] = /kept as (\S+nightly-\d{4}-\S+Z\.db), since .* lacks 300 of its 300/.exec(
    stderr,
  );
  assert.equal((await held(`sqlite:${kept}`)).length, 300);
  for (const n of [1, 2]) await worker.cli("forget", idOf(n));
  assert.equal((await worker.cli("backup", "nightly.db")).stderr, "");
  await worker.cli("forget", "--status", "ok", "--yes");
  assert.match((await worker.cli("backup", "nightly.db")).stderr, /lacks 198 of its 198/);
});

Deno.test("backup replaces only a registry or an empty file, and keeps its owner", async () => {
  using dir = tempDir();
  const env = { DATABASE_URL: (await filled(sqlite, 2)).url };
  const foreign = await sqlite.database();
  foreign.sql("CREATE TABLE devices (id TEXT)");
  Deno.symlinkSync(`${dir.path}/stick/backup.db`, `${dir.path}/link.db`);
  for (const file of [dir.write("notes.txt", "mine"), foreign.path, `${dir.path}/link.db`]) {
    const { ino, size } = Deno.lstatSync(file);
    const { code, stderr } = await cli(["backup", file], env);
    assert.equal(code, 1, stderr);
    assert.match(stderr, /not a registry|is a link/);
    assert.partialDeepStrictEqual(Deno.lstatSync(file), { ino, size });
  }
  const file = dir.write("empty.db", "");
  const { uid = Deno.uid(), gid = Deno.gid() } = await asUser("nobody");
  Deno.chownSync(file, uid, gid);
  assert.match((await cli(["backup", file], env)).stdout, /Wrote 2/);
  assert.partialDeepStrictEqual(Deno.statSync(file), { uid, gid });
});

Deno.test("a source that gives fewer rows than it has is not backed up or copied, and the failure is told", async () => {
  using dir = tempDir();
  using hook = receiver();
  const [db, file] = [await filled(sqlite, 500), `${dir.path}/backup.db`];
  const env = { DATABASE_URL: db.url, NOTIFY_URL: hook.url };
  await cli(["backup", file, "--notify"], env);
  const good = Deno.readFileSync(file);
  // Without a log, it is one file that can be read anywhere.
  assert.deepEqual([...good.subarray(18, 20)], [1, 1]);

  const [{ pageno }] = db.sql(
    "SELECT pageno FROM dbstat WHERE name = 'devices' AND pagetype = 'leaf' AND ncell > 32",
  );
  const bytes = Deno.readFileSync(db.path);
  const countOfRows = (pageno - 1) * 4096 + 4;
  bytes[countOfRows] ^= 32;
  Deno.writeFileSync(db.path, bytes);
  for (
    const args of [["backup", file, "--notify"], ["copy", "--to", `sqlite:${dir.path}/copy.db`]]
  ) {
    const { code, stderr } = await cli(args, env);
    assert.equal(code, 1, stderr);
    assert.match(stderr, /is damaged/);
  }
  assert.deepEqual(filesIn(dir), ["backup.db"]);
  assert.deepEqual(Deno.readFileSync(file), good);
  assert.equal(hook.taken.length, 1);
  assert.match(JSON.parse(hook.taken[0]).message, /^The backup failed[^]*is damaged/);
});

Deno.test("a table that the schema implies must be there", async () => {
  const db = await filled(sqlite, 1);
  db.sql("DROP TABLE discovery_notes");
  const { stderr } = await cli(["backup", "backup.db"], { DATABASE_URL: db.url });
  assert.match(stderr, /cannot read the table discovery_notes/);
});

// No SD card is to be had, so the file system's answer is played.
Deno.test("doctor tells an SD card by its device number", () => {
  const on = (major) => () => ({ dev: major << 8 | 2 });
  const file = { kind: "sqlite", path: "x.db" };
  const server = (host) => ({ kind: "mysql", url: new URL(`mysql://${host}/db`) });
  const cases = [[file, 179], [server("localhost"), 179], [{ kind: "memory" }, 179], [file, 8], [
    server("db.invalid"),
    179,
  ]];
  assert.deepEqual(cases.map(([db, major]) => isOnSdCard(db, on(major))), [
    true,
    true,
    false,
    false,
    false,
  ]);
});

Deno.test("the disk under a registry that does not exist yet is that of the nearest folder", () => {
  using dir = tempDir();
  const asked = [];
  const stat = (path) => (asked.push(path), { dev: 179 << 8 });
  assert.equal(isOnSdCard({ kind: "sqlite", path: `${dir.path}/not/yet/a.db` }, stat), true);
  assert.deepEqual(asked, [dir.path]);
});

Deno.test("a backup that replaces another keeps its permissions, and as root its owner", async () => {
  using dir = tempDir();
  const [file, backup] = [`${dir.path}/discovery.db`, `${dir.path}/backup.db`];
  const env = { DATABASE_URL: `sqlite:${file}` };
  for (const command of [["migrate"], ["backup", backup]]) await cli(command, env);
  const owner = await asUser("nobody");
  if (owner.uid) Deno.chownSync(backup, owner.uid, Deno.gid());
  Deno.chmodSync(backup, 0o640);
  const before = Deno.statSync(backup);
  assert.equal((await cli(["backup", backup], env)).code, 0);
  const { ino, uid, gid, mode } = Deno.statSync(backup);
  assert.notEqual(ino, before.ino);
  assert.deepEqual([uid, gid, mode], [before.uid, before.gid, before.mode]);
});
