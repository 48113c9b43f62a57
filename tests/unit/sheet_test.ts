import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { csvLines } from "../../src/fleet/csv.ts";
import { planSheet } from "../../src/fleet/sheet/plan.ts";
import { readSheet } from "../../src/fleet/sheet/read.ts";
import { isRewritten } from "../../src/fleet/sheet/rewritten.ts";
import type { Store } from "../../src/registry/store.ts";
import { apply, device, editOne, fleet, idOf, views } from "../support/devices.js";
import { storeAt } from "../support/stores.js";

const [ONE, TWO] = ["02:00:00:00:00:01", "02:00:00:00:00:02"];

const planOf = async (store: Store, text: string) =>
  await planSheet(store, readSheet(Buffer.from(text)).rows);
const editsOf = async (store: Store, text: string) =>
  Object.fromEntries((await planOf(store, text)).edits);

Deno.test("a sheet gives the same edits however it is saved", async () => {
  await using store = await storeAt("memory:");
  await apply(store, fleet(2));
  const rows = [["mac", "name", "Notes", "location", "lost_after"], [
    ONE,
    'Kühl; 12" pipe, left',
    "",
    "",
    "25h",
  ], [TWO, "", "x", "Yard ", ""]];
  const wanted = {
    [idOf(1)]: { name: 'Kühl; 12" pipe, left', lost_after: 25 * 3_600_000 },
    [idOf(2)]: { location: "Yard" },
  };
  const quoted = (cell: string) => /[,;"]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell;
  for (const separator of [",", ";", "\t", ", "]) {
    for (const end of ["\n", "\r\n", "\r"]) {
      const lines = rows.map((row) => row.map(quoted).join(separator));
      const shouting = lines[0].toUpperCase().replace("MAC", " MAC Address ").replace("T_A", "T A");
      const padding = separator.repeat(4);
      const messy = [
        `\ufeffBoards, "new"; 2027`,
        padding,
        shouting,
        "",
        lines[1],
        padding,
        lines[2],
        "",
      ];
      for (const text of [lines.join(end), messy.join(end)]) {
        assert.deepEqual(await editsOf(store, text), wanted, JSON.stringify(text));
        assert.equal(
          readSheet(Buffer.from(text)).ignoredColumns.join().trim().toLowerCase(),
          "notes",
        );
      }
    }
  }
});

Deno.test("our own export changes nothing, also once a spreadsheet has rewritten it", async () => {
  await using store = await storeAt("memory:");
  const names = [
    "=1+1",
    "a;=1+1",
    "'=x",
    "-18 °C",
    "007",
    "true",
    " padded ",
    "a\tb",
    'say "hi"',
    "1e3",
    "1.000",
  ];
  await apply(store, names.map((name, i) => device(i + 1, { name, description: "Two\r\n-lines" })));
  await editOne(store, idOf(1), { lost_after: 90_000, off: "Sat UTC" });
  await editOne(store, idOf(2), { lost_after: -1 });
  const text = (await Array.fromAsync(csvLines(await views(store)))).join("");
  assert.match(
    text,
    /,off,expected,seen_while_away,sensor_types,actor_types,lost_after\r\n[^]*"BME280; /,
  );
  assert.deepEqual(await editsOf(store, text), {});
  assert.deepEqual(await editsOf(store, text.replace("'=1+1", "=1+1")), {});

  const rewritten = text.replace('"007"', "7").replace('"true"', "TRUE").replace(
    '"1e3"',
    '"1,00E+03"',
  ).replace('"1.000"', "1000");
  const { edits, rewritten: noted } = await planOf(store, rewritten);
  assert.deepEqual([edits.size, noted.length], [0, 4]);
  const changed = text.replace(`"'=1+1"`, "'=2+2").replace('"007"', "8");
  assert.deepEqual(await editsOf(store, changed), {
    [idOf(1)]: { name: "=2+2" },
    [idOf(5)]: { name: "8" },
  });
});

Deno.test("every wrong cell is given with its row and column, and unknown boards are skipped", async () => {
  await using store = await storeAt("memory:");
  await apply(store, fleet(2));
  const lines = [
    "id,mac,name,lost_after,off",
    `,${ONE},a,soon,`,
    "",
    `${idOf(1)},,b,,`,
    ",20000000002,c,,",
    ',"2,46129E+11",d,,',
    ",,e,,",
    `,${TWO},Pen 7, left,,nights`,
    ",aa:bb:cc:dd:ee:ff,f,,nights",
  ];
  const problems = await planOf(store, lines.join("\n")).catch((error) => error.problems);
  const wanted = [
    /^row 2, column lost_after: expected/,
    /^row 4: it names the same device as row 2/,
    /^row 5, column mac_address: 20000000002 is a number.*format the column as text/,
    /^row 6, column mac_address: .* is a number/,
    /^row 7, column mac_address: expected a MAC or an id/,
    /^row 8: it has more cells than the header/,
    /^row 8, column lost_after/,
    /^row 9, column off: expected/,
  ];
  assert.equal(problems.length, wanted.length, problems.join("\n"));
  wanted.forEach((pattern, i) => assert.match(problems[i], pattern));
  const { skipped, edits } = await planOf(store, `mac,name\naabbccddeeff,New\n${ONE},Old`);
  assert.deepEqual([skipped, edits.size], [[{ row: 2, device: "aabbccddeeff" }], 1]);
});

Deno.test("a file that cannot be read is refused with the cause", () => {
  const files: [Uint8Array, RegExp][] = [
    [Buffer.from(`mac,name\n${ONE},Kühl`, "latin1"), /not text in UTF-8. Save it as/],
    [Buffer.from(`mac,name\n${ONE},a`, "utf16le"), /not text in UTF-8/],
    [Buffer.from(`${ONE},a`), /no header/],
    [Buffer.from(`mac,mac_address,name`), /two columns for mac_address/],
    [Buffer.from(`mac,name\n${ONE},a\n${TWO},"b\n`), /row 3: a quote is opened and never closed/],
    [Buffer.from(`mac,name\n${"a,b\n".repeat(100_001)}`), /more than 100,000 rows/],
    [new Uint8Array(64 * 2 ** 20 + 1), /larger than 64 MiB/],
  ];
  for (const [bytes, message] of files) assert.throws(() => readSheet(bytes), message);
});

Deno.test("what LibreOffice makes of a date, a time or a share is no change, and another value is", () => {
  const saved = [
    "1/2→01/02/26",
    "13:30→01:30:00 PM",
    "12:30→12:30:00",
    "3.4.5→03.04.05",
    "50%→50,00 %",
    "1.10→1.1",
  ];
  const typed = [
    "1→10",
    "12→123",
    "1.2→1.2.3",
    "3.4.5→3.4.6",
    "7→007",
    "50%→60.00%",
    "Pen 07→Pen 7",
  ];
  for (const pair of [...saved, ...typed]) {
    const [old, now] = pair.split("→");
    assert.equal(isRewritten(old, now), saved.includes(pair), pair);
  }
});
