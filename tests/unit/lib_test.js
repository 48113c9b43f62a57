import assert from "node:assert/strict";
import { formatTable } from "../../src/cli/table.ts";
import { csvLines } from "../../src/fleet/csv.ts";
import { ago } from "../../src/fleet/wording.ts";
import { printable, printableJson } from "../../src/lib/printable.ts";
import { Throttle } from "../../src/lib/throttle.ts";
import { Rejections, REJECTIONS_KEPT } from "../../src/report/rejections.ts";
import { range } from "../support/devices.js";

Deno.test("control characters are spelled out, and JSON keeps its value", () => {
  const text = "a\x1b[2J\n\x7f\x9b\u202eü";
  assert.equal(printable(text), "a\\u001b[2J\\u000a\\u007f\\u009b\\u202eü");
  assert.deepEqual(JSON.parse(printableJson({ text }, 2)), { text });
  assert.doesNotMatch(printableJson({ text }), /\p{Cc}/u);
});

Deno.test("tables line up around wide and combining characters", () => {
  const table = formatTable([["温度", "1"], ["e\u0301", "2"], ["😀", "3"], ["abcde", "4"]]);
  assert.equal(table, "温度   1\ne\u0301      2\n😀     3\nabcde  4");
});

Deno.test("a throttle limits each key and the total, for one window", () => {
  let now = 0;
  const throttle = new Throttle({ windowMs: 10, perKey: 2, total: 3 }, { monotonic: () => now });
  assert.deepEqual([..."aaabc"].map((key) => throttle.allow(key)), [
    true,
    true,
    false,
    true,
    false,
  ]);
  now = 10;
  assert.equal(throttle.allow("a"), true);
});

Deno.test("a noisy device does not push out another's rejection", () => {
  const rejections = new Rejections();
  rejections.add({ reasons: [], mac_address: "quiet" });
  for (const n of range(300)) rejections.add({ reasons: [], mac_address: "noisy", n });
  const all = rejections.newestFirst();
  assert.deepEqual([all.length, all[0].n, all.at(-1).mac_address], [REJECTIONS_KEPT, 300, "quiet"]);
});

Deno.test("times read as people say them", () => {
  const at = (seconds) => ago(new Date(0).toISOString(), seconds * 1000);
  assert.deepEqual(
    [1, 59, 150, 7200, 300_000, -600].map(at),
    ["just now", "59 s ago", "3 min ago", "2 h ago", "3 days 11 h ago", "in 10 min"],
  );
});

Deno.test("no part of a CSV is a formula, however a spreadsheet splits it", async () => {
  const lists = {
    sensors: [{ name: "a" }, { name: "=1" }],
    actors: [],
    problems: [],
    pinned: [],
    announced: {},
  };
  const devices = ["Pump;=111*3;", "a\n=1", "a\r @b", 'a;"+1', "-1"]
    .map((name) => ({ ...lists, name }));
  const text = (await Array.fromAsync(csvLines(devices))).join("");
  for (const cell of text.split(/[;,\r\n]/)) assert.doesNotMatch(cell, /^[\s"]*[=+\-@]/);
  assert.match(text, /"Pump;'=111\*3;"/);
});

Deno.test("a table's last column is wrapped between words, under itself if there is room", () => {
  const text = "one two three four five six seven eight";
  assert.equal(formatTable([["a", text]], 30), "a  one two three four five six\n   seven eight");
  assert.equal(
    formatTable([["a long first cell", text]], 30),
    "a long first cell\n  one two three four five six\n  seven eight",
  );
});
