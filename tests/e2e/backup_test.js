import assert from "node:assert/strict";
import { backupContract } from "../contracts/backup.js";
import { shared, SQLite } from "../support/databases.js";
import { apply, fleet } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { asUser, Child, filesIn, freePort, tempDir } from "../support/process.js";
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
  await publish(worker.brokerUrl, fleet(200, 200));
  const { stderr } = await worker.cli("backup", "nightly.db");
  const [, kept] = /kept as (\S+nightly-\d{4}-\S+Z\.db), since .* lacks 199 of its 300/.exec(
    stderr,
  );
  assert.equal((await held(`sqlite:${kept}`)).length, 300);
  assert.equal((await worker.cli("backup", "nightly.db")).stderr, "");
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
