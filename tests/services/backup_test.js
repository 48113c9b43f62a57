import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { apply, everything, fleet, idOf } from "../support/devices.js";
import { rounds } from "../support/expect.js";
import { publish } from "../support/mqtt.js";
import { asUser, Child, freePort, tempDir } from "../support/process.js";
import { storeAt } from "../support/stores.js";
import { until } from "../support/wait.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const holders = [shared(SQLite), shared(MariaDB), shared(Postgres)];
const files = (dir) => [...Deno.readDirSync(dir.path)].map(({ name }) => name).sort();

async function held(url) {
  await using store = await storeAt(url);
  return await everything(store);
}

for (const { name, database } of holders) {
  Deno.test(`${name}: backup runs again and again beside a worker, and follows the registry`, async () => {
    using dir = tempDir();
    const [{ url }, file] = [await database(), `${dir.path}/backup.db`];
    await using worker = await Worker.start({ DATABASE_URL: url });
    await publish(worker.brokerUrl, fleet(300));
    const [first] = await Promise.all([
      worker.cli("backup", file),
      publish(worker.brokerUrl, rounds(300, 3)),
    ]);
    assert.deepEqual([first.code, first.stderr], [0, ""]);

    await worker.cli("forget", idOf(1));
    await worker.cli("set", idOf(2), "--name", "Mine");
    Deno.chmodSync(file, 0o600);
    const runs = await Promise.all([0, 1].map(() => worker.cli("backup", file, "--json")));
    for (const { stdout } of runs) assert.deepEqual(JSON.parse(stdout), { file, devices: 299 });
    const copy = await cli(["devices", "Mine", "--json"], { DATABASE_URL: `sqlite:${file}` });
    assert.deepEqual(JSON.parse(copy.stdout).pinned, ["name"]);
    assert.deepEqual([files(dir), Deno.statSync(file).mode & 0o777], [["backup.db"], 0o600]);
    assert.deepEqual(await held(`sqlite:${file}`), await held(url));
  });
}

Deno.test("a backup that fails or is killed leaves the last one as it was", async () => {
  using dir = tempDir();
  const file = `${dir.path}/backup.db`;
  await cli(["migrate"], { DATABASE_URL: `sqlite:${file}` });
  const last = Deno.readFileSync(file);
  const { url, path } = await holders[0].database();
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
    assert.deepEqual([code, why.test(stderr)], [1, true], stderr);
  }
  await using killed = new Child([...PROGRAM, "backup", file], { env, cwd: dir.path });
  await until(() => files(dir).includes("backup.db.partial"));
  await killed.stop("SIGKILL");
  assert.deepEqual(Deno.readFileSync(file), last);
  assert.match((await cli(["backup", file], env)).stdout, /Wrote 4000 device/);
  assert.deepEqual(files(dir), ["backup.db"]);
});

async function filled(holder, count) {
  const db = await holder.database();
  await using store = await storeAt(db.url);
  await apply(store, fleet(count));
  return db;
}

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
  const env = { DATABASE_URL: (await filled(holders[0], 2)).url };
  const foreign = await holders[0].database();
  foreign.sql("CREATE TABLE devices (id TEXT)");
  Deno.symlinkSync(`${dir.path}/stick/backup.db`, `${dir.path}/link.db`);
  for (const file of [dir.write("notes.txt", "mine"), foreign.path, `${dir.path}/link.db`]) {
    const { ino, size } = Deno.lstatSync(file);
    const { code, stderr } = await cli(["backup", file], env);
    assert.deepEqual([code, /not a registry|is a link/.test(stderr)], [1, true], stderr);
    assert.partialDeepStrictEqual(Deno.lstatSync(file), { ino, size });
  }
  const file = dir.write("empty.db", "");
  const { uid = Deno.uid(), gid = Deno.gid() } = await asUser("nobody");
  Deno.chownSync(file, uid, gid);
  assert.match((await cli(["backup", file], env)).stdout, /Wrote 2/);
  assert.partialDeepStrictEqual(Deno.statSync(file), { uid, gid });
});

Deno.test("a NUL in a name, as the Go handler stores it, stops no backup and no copy", async () => {
  using dir = tempDir();
  const db = await filled(holders[1], 1);
  await db.sql("UPDATE devices SET name = 'Cold\\0 store'; UPDATE sensors SET type = 'T\\0'");
  const { url } = await holders[2].database();
  const file = `${dir.path}/backup.db`;
  for (
    const [args, target] of [[["backup", file], `sqlite:${file}`], [["copy", "--to", url], url]]
  ) {
    const { code, stderr } = await cli(args, { DATABASE_URL: db.url });
    assert.deepEqual([code, /NUL characters/.test(stderr)], [0, true], stderr);
    assert.equal((await held(target))[0].details.name, "Cold store");
  }
});

for (const holder of holders) {
  Deno.test(`${holder.name}: copy refuses a target that is its source by another name`, async () => {
    const { url, path } = await filled(holder, 1);
    if (path) Deno.symlinkSync(path, `${path}.link`);
    const alias = path ? `${url}.link` : url.replace("127.0.0.1", "[::1]");
    const { code, stderr } = await cli(["copy", "--to", alias], { DATABASE_URL: url });
    assert.deepEqual([code, /is the source too.*restore/.test(stderr)], [1, true], stderr);
  });
}
