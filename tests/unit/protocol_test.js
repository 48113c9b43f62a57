import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import * as z from "zod";
import { componentId, derive, deviceId, DNS_NAMESPACE } from "../../src/protocol/ids.ts";
import { wrongIds } from "../../src/protocol/id_check.ts";
import { parsePayload } from "../../src/protocol/parse.ts";
import { misdirection, salvage } from "../../src/protocol/salvage.ts";
import { jsonSchema } from "../../src/protocol/schema.ts";
import { bytes, device, idOf, range } from "../support/devices.js";

const SEEDED = { seed: 7, numRuns: 1000 };
const clean = () => device(0xabcdef, { name: "Kühlraum –4 °C", description: "", location: "" });
const text = JSON.stringify(clean());
const parse = (payload, policy = "warn") =>
  parsePayload(payload instanceof Uint8Array ? payload : bytes(payload), policy);

function edited(edit) {
  const message = clean();
  edit(message);
  return message;
}

const everyId = (change) => text.replace(/[\da-f]{8}-[\da-f-]{27}/g, change);
const utf16 = () => Buffer.from(`\ufeff${text}`, "utf16le");

Deno.test("derives the specification's ids", () => {
  const id = deviceId("aa:bb:cc:dd:ee:ff");
  assert.equal(id, "3814fb88-565c-5dc8-9b91-60d4002b6edc");
  assert.equal(componentId(id, "sensors", 0), "2e4abd8d-5d31-56b9-9bd9-84d9d7d57947");
  assert.equal(componentId(id, "actors", 0), "6cc20cc6-7740-5548-8444-6a33cf4271fd");
});

Deno.test("an id is derived from a device's id that follows no standard, too", () => {
  const id = componentId("12345678-1234-0234-0234-123456789abc", "sensors", 0);
  assert.equal(id, "9b360006-ca10-5d36-ac09-94c2d051af78");
});

for (
  const [form, payload] of Object.entries({
    "the clean form": text,
    "a UTF-8 BOM": `\ufeff${text}`,
    "trailing NULs and white space": `${text}\r\n\0 \0\0`,
    "an upper-case MAC with dashes": edited((m) => m.mac_address = "02-00-00-AB-CD-EF"),
    "a MAC with no separators": edited((m) => m.mac_address = "020000ABcdef"),
    "a MAC printed with %X": edited((m) => m.mac_address = "2:0:0:AB:CD:EF"),
    "a MAC printed with %2x": edited((m) => m.mac_address = " 2- 0- 0-ab-cd-ef"),
    "a dotted MAC in white space": edited((m) => m.mac_address = " 0200.00AB.cdef\r\n"),
    "floats that are no numbers, under unknown keys": text.replace(
      "{",
      '{"a":[nan,-NaN, +inf,-Infinity ,INF,ovf,-nan(ind),1.#QNAN0],"b":{"c":NAN},',
    ),
    "upper-case ids in braces": everyId((id) => `{${id.toUpperCase()}}`),
    "ids without dashes": everyId((id) => id.replaceAll("-", "")),
    "keys in upper case": text.replace(/"\w+":/g, (key) => key.toUpperCase()),
    "an exact key beside another case": edited((m) => m.device.NAME = "no"),
    "unknown keys": edited((m) => m.uptime = m.device.x = m.actors[0].pin = [{ a: "[[{" }]),
    "a __proto__ key": text.replace("{", '{"__proto__":{"sensors":1},'),
    "codes as digit strings": text.replace(/_id":(\d)/g, '_id":"$1"'),
    "null optional text": edited((m) => m.device.description = m.device.location = null),
    "omitted optional text": edited((m) => m.device.description = m.device.location = undefined),
    "escaped NULs in text": text.replace("raum", "r\\u0000aum\\u0000"),
    "raw NULs in text": text.replace("raum", "r\0aum\0"),
  })
) {
  Deno.test(`accepts ${form}`, () => {
    const parsed = parse(payload, "strict");
    assert.deepEqual(parsed.announcement, clean());
    assert.deepEqual(parsed.warnings, []);
  });
}

Deno.test("UTF-16 is rejected, with the cause", () => {
  for (const payload of [utf16(), utf16().swap16(), Buffer.concat([utf16(), Buffer.of(0)])]) {
    assert.match(parse(payload).reasons[0], /looks like UTF-16.*save it as UTF-8/);
  }
});

Deno.test("a stray byte leaves the UTF-8 around it alone, and is named if the JSON breaks", () => {
  const stray = (into) =>
    Buffer.from(Buffer.from(text).toString("latin1").replace("Door", into), "latin1");
  const { announcement } = parse(stray("T\xfcr"));
  assert.deepEqual([announcement.device, announcement.sensors[2].name], [
    clean().device,
    "T\ufffdr",
  ]);
  assert.match(parse(stray("\x95\\\x83")).reasons.join(), /valid JSON.*not UTF-8/);
});

const withName = (name) =>
  Buffer.concat(
    text.split("Kühlraum –4 °C").flatMap((part, i) =>
      i ? [name, Buffer.from(part)] : Buffer.from(part)
    ),
  );

const NOT_UTF8 = /^payload: some bytes are not UTF-8.*another encoding.*cut inside a character$/;

Deno.test("a text cut at any byte keeps its whole characters, with a warning", () => {
  for (const name of ["Кухня і сад", "Café 20°", "温度 计", "Öl 😀 ok", "No \ufffd harm"]) {
    const whole = Buffer.from(name);
    for (let size = 4; size <= whole.length; size++) {
      const kept = new TextDecoder().decode(whole.subarray(0, size), { stream: true });
      const isCut = Buffer.byteLength(kept) < size;
      const { announcement, warnings } = parse(withName(whole.subarray(0, size)));
      assert.equal(announcement.device.name, isCut ? `${kept}\ufffd` : kept);
      assert.match(warnings.join(), isCut ? NOT_UTF8 : /^$/);
    }
  }
});

Deno.test("text in another encoding is not guessed at", () => {
  const cyrillic = Buffer.of(0xd1, 0xe0, 0xe4);
  for (
    const [name, read] of [[Buffer.from("Fuß", "latin1"), "Fu\ufffd"], [
      cyrillic,
      "\ufffd".repeat(3),
    ]]
  ) {
    const { announcement, warnings } = parse(withName(name));
    assert.equal(announcement.device.name, read);
    assert.match(warnings.join(), NOT_UTF8);
  }
});

Deno.test("whatever follows whole JSON and a NUL is dropped, with one warning", () => {
  fc.assert(
    fc.property(
      fc.uint8Array(),
      fc.constantFrom(text, `${text}\n`, text.replace("raum", "ra\0um")),
      (junk, json) => {
        const { announcement, warnings } = parse(
          Buffer.concat([Buffer.from(`${json}\0`), junk, Buffer.from("[[")]),
        );
        assert.deepEqual([announcement, warnings.length], [clean(), 1]);
        assert.match(warnings[0], /length/);
      },
    ),
    SEEDED,
  );
});

Deno.test("{} is an empty list; a missing or null one makes the message partial", () => {
  for (const [actors, partial] of [[{}, false], [null, true], [undefined, true]]) {
    const parsed = parse({ ...clean(), actors });
    assert.deepEqual([parsed.announcement.actors, parsed.partial], [[], partial]);
    assert.match(parsed.warnings.join(), partial ? /^actors: missing/ : /^$/);
  }
});

Deno.test("nan inside a text stays text", () => {
  const named = edited((m) => m.device.name = 'nan \\": inf');
  assert.deepEqual(parse(JSON.stringify(named).replace("{", '{"t":nan,')).announcement, named);
});

Deno.test("a component id of any index below 1,000 is right, wherever it stands", () => {
  const at = (list, index) => (m) => m.sensors[0].id = componentId(m.device.id, list, index);
  for (const edit of [(m) => m.sensors.shift(), (m) => m.actors.reverse(), at("sensors", 999)]) {
    assert.equal(parse(edited(edit), "strict").kind, "accepted");
  }
  for (const edit of [at("sensors", 1000), at("actors", 5)]) {
    assert.match(parse(edited(edit), "strict").reasons[0], /^sensors\[0\]\.id/);
  }
});

for (
  const [payload, reason] of [
    [text.replaceAll('"', "'").replaceAll("':", "': "), /single quotes.*json.dumps.*near `\{'mac/],
    [text.replace('"Door"', "'Door'"), /single quotes.*'Door'/],
    [JSON.stringify(text), /encoded twice.*near/],
    [JSON.stringify(text).slice(1, -1), /encoded twice.*near/],
    ...["", "\n", ","].map((gap) => [text + gap + text, /a second document.*near `.*\]\}/]),
    [text.replace("Door", "Do\tor"), /control character.*near `.*"Do\\tor"/],
  ]
) {
  Deno.test(`names the mistake and its sender: ${reason}`, () => {
    assert.match(parse(payload).reasons[0], reason);
    const { mac, id } = salvage(bytes(payload));
    assert.deepEqual([mac, id], [clean().mac_address, clean().device.id]);
  });
}

Deno.test("only what looks like an announcement is misdirected", () => {
  const on = (topic, payload) => misdirection(topic, "a/discovery", Buffer.from(payload));
  assert.match(on("/a/discovery", text), /expected "a\/discovery", got "\/a\/discovery"/);
  assert.equal(on("a/discovery", text), undefined);
  const event = '{"changes":[{"kind":"device","new":{"mac_address":"x","data_type_id":1}}]}';
  for (const other of ["21.5", '{"mac_address":"x","device":{"rssi":-60}}', event]) {
    assert.equal(on("a/data", other), undefined);
  }
});

Deno.test("replaces half a surrogate pair", () => {
  const { announcement } = parse(edited((m) => m.device.name = "a\ud83d"));
  assert.equal(announcement.device.name, "a\ufffd");
});

Deno.test("warns of an all-zero MAC", () => {
  assert.match(parse(edited((m) => m.mac_address = "000000000000")).warnings[0], /before Wi-Fi/);
});

Deno.test("an id of any version is a warning, or under the strict policy a rejection", () => {
  const odd = "abcdefab-0000-f000-0000-000000000000";
  const message = edited((m) => m.device.id = odd);
  const line = `device.id: expected ${clean().device.id}, got ${odd}`;
  assert.deepEqual(wrongIds(message), [line]);
  assert.deepEqual(parse(message, "strict").reasons, [line]);
});

Deno.test("names the likely slip behind a wrong id", () => {
  const slip = (edit) => wrongIds(edited(edit)).join("\n");
  const hashed = (name) => (m) => m.device.id = derive(DNS_NAMESPACE, name);
  assert.match(slip(hashed("02:00:00:ab:cd:ef")), /hashed with colons; hash "020000abcdef"/);
  assert.match(slip(hashed("020000ABCDEF")), /hashed in upper case;/);
  assert.match(
    slip((m) => m.actors[0].id = derive(m.device.id, "actor_0")),
    /underscore; hash "actor-0"/,
  );
  assert.match(
    slip((m) => Object.assign(m, device(1), { mac_address: m.mac_address })),
    /sensors\[0\]\.id: .*from the wrong device id/,
  );
});

for (const payload of ["", "\0", " \n"]) {
  Deno.test(`${JSON.stringify(payload)} is empty`, () =>
    assert.equal(parse(payload).kind, "empty"));
}

const many = (count) => range(count).map((n) => ({ ...clean().sensors[0], id: idOf(n) }));

for (
  const [payload, reason] of [
    ["hello", /^payload: expected valid JSON/],
    [text.replace(":1}", ":NaN}"), /^device\.status_id: .*got null$/],
    [text.replace(":1}", ":nano}"), /^payload: expected valid JSON/],
    [text.replace(":1}", ":True}"), /Python's True.*"status_id":True|Python's True.*:True/],
    [text.replace(":1}", ":1,}"), /a comma or a bracket too many, near `.*:1,}/],
    [`${text}}`, /^payload: expected valid JSON/],
    [Buffer.from(JSON.stringify(device(1)), "utf16le"), /UTF-16/],
    ["[]", /^payload: expected a JSON object, got a list of 0$/],
    [edited((m) => m.actors = m.actors[0]), /^actors: expected a list.*got an object$/],
    [edited((m) => m.mac_address = "20ABCDEF"), /^mac_address: expected a MAC/],
    [edited((m) => m.device = null), /^device: expected an object, got null$/],
    [edited((m) => m.actors[1] = 5), /^actors\[1\]: expected an object, got 5$/],
    [edited((m) => m.mac_address = "02:00:00"), /^mac_address: expected a MAC.*got "02:00:00"$/],
    [edited((m) => m.device.id = "abc"), /^device\.id: expected a UUID, got "abc"$/],
    [edited((m) => delete m.device.status_id), /^device\.status_id: .*got nothing$/],
    [edited((m) => m.device.status_id = 0), /^device\.status_id: .*4 \(disabled\), got 0$/],
    [edited((m) => m.device.name = " \0\t"), /^device\.name: expected text that is not blank/],
    [edited((m) => m.device.location = 7), /^device\.location: expected text, got 7$/],
    [edited((m) => m.sensors[2].type = ""), /^sensors\[2\]\.type: .*not blank, got ""$/],
    [edited((m) => m.actors[0].data_type_id = 1.5), /^actors\[0\]\.data_type_id: .*got 1.5$/],
    [
      edited((m) => m.actors[1].id = m.actors[0].id.toUpperCase()),
      /^actors\[1\]\.id: .*actors\[0\]/,
    ],
    [edited((m) => m.device.name = "😀".repeat(256)), /^device\.name: .*most 255.*got 256 char/],
    [edited((m) => m.device.description = "x".repeat(4097)), /^device\.description: .*most 4096/],
    [edited((m) => m.sensors = many(1001)), /^sensors: .*most 1000 entries, got a list of 1001$/],
    [text.padEnd(262_144 - 3), /^payload: expected at most 262144 bytes, got 262145$/],
    ["[".repeat(200_000), /^payload: expected JSON nested at most 100 deep/],
  ]
) {
  Deno.test(`rejects with ${reason}`, () => {
    const { reasons } = parse(payload);
    assert.equal(reasons?.length, 1);
    assert.match(reasons[0], reason);
  });
}

Deno.test("accepts a message at every limit", () => {
  const message = edited((m) => {
    m.device.name = m.device.location = "😀".repeat(255);
    m.device.description = "😀".repeat(4096);
    m.sensors = m.actors = many(1000);
  });
  const payload = new Uint8Array(262_144).fill(32);
  payload.set(bytes(message));
  assert.deepEqual(parse(payload).announcement, message);
});

Deno.test("lists ten reasons and counts the rest", () => {
  const { reasons } = parse(edited((m) => m.sensors = Array(25).fill(null)));
  assert.deepEqual([reasons.length, reasons.at(-1)], [11, "and 15 more"]);
});

Deno.test("a message cut at any byte looks truncated, and gives up its MAC", () => {
  const whole = bytes({ ...clean(), extra: [true, null, -1.5e3, "\u0001"] });
  for (let size = 1; size < whole.length; size++) {
    const cut = whole.subarray(0, size);
    assert.match(parse(cut).reasons[0], new RegExp(`truncated.* ${size} bytes.*firmware buffer`));
    assert.equal(salvage(cut).mac, size >= 33 ? "02:00:00:ab:cd:ef" : undefined);
  }
});

Deno.test("damaged messages never throw, and what is accepted is already clean", () => {
  const damage = fc.array(fc.tuple(fc.nat(text.length), fc.nat(255)), { maxLength: 3 });
  const kinds = new Set();
  fc.assert(
    fc.property(damage, (changes) => {
      const payload = bytes(text);
      for (const [at, byte] of changes) payload[at] = byte;
      const { kind, announcement } = parse(payload);
      kinds.add(kind);
      if (announcement) assert.deepEqual(parse(announcement).announcement, announcement);
    }),
    SEEDED,
  );
  assert.deepEqual([...kinds].sort(), ["accepted", "rejected"]);
});

Deno.test("any JSON in place of a list or the device is rejected with its path", () => {
  fc.assert(
    fc.property(fc.constantFrom("device", "sensors"), fc.jsonValue(), (key, value) => {
      fc.pre(!["[]", "{}", "null"].includes(JSON.stringify(value)));
      assert.ok(parse({ ...clean(), [key]: value }).reasons[0].startsWith(key));
    }),
    SEEDED,
  );
});

Deno.test("the JSON Schema agrees with the validator on clean messages", () => {
  const schema = z.fromJSONSchema(jsonSchema());
  for (
    const message of [
      clean(),
      edited((m) => m.extra = m.device.extra = 1),
      edited((m) => delete m.device.location),
      edited((m) => m.device.name = " "),
      edited((m) => m.sensors[0].type = "x".repeat(256)),
      edited((m) => m.sensors[0].data_type_id = 3),
      edited((m) => m.sensors = many(1001)),
    ]
  ) assert.equal(schema.safeParse(message).success, parse(message).kind === "accepted");
});
