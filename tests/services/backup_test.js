import assert from "node:assert/strict";
import { backupContract } from "../contracts/backup.js";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { tempDir } from "../support/process.js";
import { filled, held } from "../support/stores.js";
import { cli } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];

backupContract(mariadb);
backupContract(postgres);

Deno.test("a NUL in a name, as the Go handler stores it, stops no backup and no copy", async () => {
  using dir = tempDir();
  const db = await filled(mariadb, 1);
  await db.sql("UPDATE devices SET name = 'Cold\\0 store'; UPDATE sensors SET type = 'T\\0'");
  const { url } = await postgres.database();
  const file = `${dir.path}/backup.db`;
  for (
    const [args, target] of [[["backup", file], `sqlite:${file}`], [["copy", "--to", url], url]]
  ) {
    const { code, stderr } = await cli(args, { DATABASE_URL: db.url });
    assert.equal(code, 0, stderr);
    assert.match(stderr, /NUL characters/);
    assert.equal((await held(target))[0].details.name, "Cold store");
  }
});
