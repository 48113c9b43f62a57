/** Holds the worker to the names in the reference's tables. */
import assert from "node:assert/strict";
import { COMMANDS } from "../../src/cli/commands.ts";
import { parseConfig } from "../../src/config/config.ts";
import { device, idOf } from "../support/devices.js";
import { listen, publish } from "../support/mqtt.js";
import { ROOT } from "../support/process.js";
import { Worker } from "../support/worker.js";

const SECTIONS = Deno.readTextFileSync(`${ROOT}/docs/reference.md`).split(/^#+ /m);
const section = (title: string) => SECTIONS.find((text) => text.startsWith(`${title}\n`))!;
const codeIn = (text: string) => [...text.matchAll(/`([^`]+)`/g)].map(([, code]) => code);
const rows = (title: string) =>
  [...section(title).matchAll(/^\| (`[^|]+)\|(.*)/gm)].map(([, first, rest]) => ({
    names: codeIn(first),
    /** Those of the first `{a, b}` in the row. */
    fields: /`\{([\w, ]+)\}`/.exec(rest)?.[1].split(", "),
  }));
const names = (title: string) => rows(title).flatMap(({ names }) => names).sort();

Deno.test("each setting of the reference is read, and it has every command", () => {
  for (const name of names("Settings")) {
    const { warnings } = parseConfig({ [`${name}S`]: "1" }, "pi");
    assert.match(warnings.join(), new RegExp(`did you mean ${name}\\b`));
  }
  assert.deepEqual(Object.keys(COMMANDS).sort(), names("Commands").map((n) => n.split(" ")[0]));
});

Deno.test("routes, fields, topics and metrics are those of the reference", async () => {
  await using worker = await Worker.start({ MQTT_CLIENT_ID: "w" });
  await using listener = await listen(worker.brokerUrl, "#");
  await publish(worker.brokerUrl, [device(1), "{"]);

  for (const { names: [route], fields } of rows("Views")) {
    const { status, json } = await worker.get(route.replace("{id}", idOf(1)));
    assert.equal(status, 200, route);
    if (fields) assert.deepEqual(Object.keys(json), fields, route);
  }
  assert.deepEqual(Object.keys(await worker.device(idOf(1))).sort(), names("A device"));

  for (const { names: [topic], fields } of rows("Topics")) {
    if (topic.startsWith("probe/")) continue;
    const start = topic.replace(/\{.*/, "");
    const { text } = await worker.until(() =>
      listener.heard.find((one: { topic: string }) => one.topic.startsWith(start))
    );
    if (fields) assert.deepEqual(Object.keys(JSON.parse(text)), fields, topic);
  }
  const event = listener.heard.find((one: { topic: string }) => one.topic.startsWith("events/"));
  const example = /```json([^]*)```/.exec(section("Topics"))![1];
  assert.deepEqual(
    Object.keys(JSON.parse(event.text)).sort(),
    Object.keys(JSON.parse(example)).sort(),
  );

  const { text } = await worker.get("/metrics");
  const metrics = [...text.matchAll(/^# TYPE (\S+)/gm)].map(([, name]) => name);
  assert.deepEqual(metrics.sort(), names("Metrics").map((name) => name.replace(/\{.*/, "")).sort());
  for (const name of names("Metrics").filter((name) => name.endsWith("}"))) {
    assert.ok(text.includes(name.replace("}", "=")), name);
  }
});

Deno.test("the manual's example of a unit test is the one that is run", () => {
  const [page, example] = ["docs/development.md", "tests/unit/example_test.ts"]
    .map((file) => Deno.readTextFileSync(`${ROOT}/${file}`));
  assert.ok(page.includes(example));
});
