import assert from "node:assert/strict";
import { MariaDB, Postgres, SQLite } from "../support/databases.js";
import { must, ROOT, tempDir } from "../support/process.js";
import { assertMainJob, sourceCopy } from "../support/shipping.js";
import { FLAGS, Worker } from "../support/worker.js";

Deno.test("the packaged file runs alone, with an empty cache, on every SQL store", async (t) => {
  using alone = tempDir();
  {
    using source = await sourceCopy();
    await must([Deno.execPath(), "task", "package"], { cwd: source.path });
    await must(["cp", `${source.path}/dist/lambdaiot-discovery.js`, alone.path]);
    const text = Deno.readTextFileSync(`${alone.path}/lambdaiot-discovery.js`);
    assert.ok(!text.includes(source.path));
    assert.ok(!/\P{ASCII}/u.test(text), "a character beyond ASCII doubles its memory");
  }
  const sealed = [`--deny-read=${ROOT}`, "--no-npm", "--no-remote", "--no-config"];
  const program = [Deno.execPath(), "run", ...FLAGS, ...sealed, "lambdaiot-discovery.js"];
  for (const Kind of [SQLite, MariaDB, Postgres]) {
    await t.step(Kind.name, async () => {
      using cache = tempDir();
      await using server = await Kind.start();
      const env = { DATABASE_URL: (await server.database()).url, DENO_DIR: cache.path };
      await using worker = await Worker.start(env, { program, cwd: alone.path });
      await assertMainJob(worker);
    });
  }
});
