import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { must, run } from "../support/process.js";
import { assertMainJob, sourceCopy } from "../support/shipping.js";
import { Worker } from "../support/worker.js";

const task = (name) => [Deno.execPath(), "task", name];

// With Deno itself in place of its runtime `denort`, everything is checked and embedded, but the
// output is no working program.
Deno.test("every compile task embeds the migrations and the page, and no secret", async () => {
  using source = await sourceCopy();
  source.write(".env", "MQTT_PASSWORD=secret-in-a-file\n");
  const env = { DENORT_BIN: Deno.execPath(), HTTP_TOKEN: "secret-in-the-environment" };
  for (const target of ["", "aarch64", "x86_64"]) {
    await must(task(target ? `compile:${target}` : "compile"), { cwd: source.path, env });
    const file = `${source.path}/dist/lambdaiot-discovery${target && `-${target}`}`;
    const binary = Buffer.from(Deno.readFileSync(file));
    Deno.removeSync(file);
    const holds = (text) => binary.includes(text);
    assert.ok(["WITHOUT ROWID;", "ENGINE = InnoDB", "fillfactor = 50", "--pending:"].every(holds));
    // Else it would run bytecode from a file that any user can put into the temporary folder.
    assert.ok(holds('"code_cache_key":null'));
    assert.ok(!["secret-in-a-file", "secret-in-the-environment"].some(holds));
  }
});

Deno.test("the compiled binary", async (t) => {
  using source = await sourceCopy();
  const env = { DENORT_BIN: Deno.env.get("DENORT_BIN") };
  const { code, output } = await run(task("compile"), {
    cwd: source.path,
    env: env.DENORT_BIN && env,
  });
  const noRuntime = code !== 0 && /https:\S+denort/.test(output);
  await t.step({
    name: noRuntime
      ? "NOT RUN: denort could not be downloaded; set DENORT_BIN"
      : "does the main job",
    ignore: noRuntime,
    async fn() {
      assert.equal(code, 0, output);
      await must(["rm", "-r", "src", "migrations"], { cwd: source.path });
      const program = [`${source.path}/dist/lambdaiot-discovery`];
      await using worker = await Worker.start({}, { program });
      await assertMainJob(worker);
    },
  });
});
