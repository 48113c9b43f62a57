import assert from "node:assert/strict";
import { must, ROOT } from "../support/process.js";

/** Each may import only itself and the lines below it. */
const LAYERS = [
  ["main.ts"],
  ["src/cli/"],
  ["src/worker.ts"],
  ["src/wiring.ts"],
  ["src/http/"],
  ["src/notify/"],
  ["src/report/"],
  ["src/mqtt/"],
  ["src/config/"],
  ["src/stores/"],
  ["src/intake/"],
  ["src/fleet/"],
  ["src/liveness/"],
  ["src/registry/"],
  ["src/protocol/", "src/lib/"],
];

/** From each source file to what it imports, types and lazy imports included, as Deno sees it. */
const imports = await (async () => {
  const info = await must([Deno.execPath(), "info", "--json", "main.ts"], { cwd: ROOT });
  const short = (specifier) => decodeURI(specifier).replace(`file://${ROOT}/`, "");
  return new Map(
    JSON.parse(info).modules.filter(({ specifier }) => /^file:.*\.ts$/.test(specifier)).map((
      { specifier, dependencies = [] },
    ) => [short(specifier), dependencies.map(({ code, type }) => short((code ?? type).specifier))]),
  );
})();
const edges = [...imports].flatMap(([from, all]) => all.map((to) => [from, to]));
const homeOf = (file) => LAYERS.flat().find((prefix) => file.startsWith(prefix));
const depthOf = (file) => LAYERS.findIndex((line) => line.includes(homeOf(file)));

Deno.test("every source file is in use, and in a known folder", async () => {
  const files = await must(["find", "main.ts", "src", "-name", "*.ts"], { cwd: ROOT });
  assert.deepEqual([...imports.keys()].sort(), files.trim().split("\n").sort());
  assert.deepEqual([...imports.keys()].filter((file) => !homeOf(file)), []);
});

Deno.test("a folder imports only the folders below it", () => {
  const upwards = edges.filter(([from, to]) =>
    imports.has(to) && homeOf(from) !== homeOf(to) && depthOf(to) <= depthOf(from)
  );
  assert.deepEqual(upwards, []);
});

Deno.test("the MQTT client and the embedded broker do not import each other", () => {
  const side = (file) => /^src\/mqtt\/(\w+)\//.exec(file)?.[1];
  assert.deepEqual(edges.filter(([a, b]) => side(a) && side(b) && side(a) !== side(b)), []);
});

Deno.test("no files import each other in a circle", () => {
  const done = new Set();
  const visit = (file, path) => {
    assert.ok(!path.includes(file), [...path, file].join(" -> "));
    if (done.has(file)) return;
    for (const next of imports.get(file) ?? []) visit(next, [...path, file]);
    done.add(file);
  };
  visit("main.ts", []);
});

Deno.test("the rules reach no driver, MQTT or HTTP code", () => {
  const outside = edges.filter(([from, to]) =>
    depthOf(from) >= depthOf("src/intake/") && !imports.has(to)
  ).map(([, to]) => to.replace(/^npm:\/?|@\d.*$/g, ""));
  assert.deepEqual(
    [...new Set(outside)].sort(),
    ["@logtape/logtape", "csv-parse", "node:buffer", "node:crypto", "node:util", "uuid", "zod"],
  );
});

Deno.test("only the clock reads the time", () => {
  const readers = [...imports.keys()].filter((file) =>
    /Date\.now\(|new Date\(\)|performance\.now\(/.test(Deno.readTextFileSync(`${ROOT}/${file}`))
  );
  assert.deepEqual(readers, ["src/lib/clock.ts"]);
});
