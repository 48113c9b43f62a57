/** The examples for firmware, on this machine, against a worker that insists on right ids. */
import assert from "node:assert/strict";
import { componentId, deviceId } from "../../src/protocol/ids.ts";
import { range } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { must, npm, ROOT, tempDir } from "../support/process.js";
import { read } from "../support/shipping.js";
import { Worker } from "../support/worker.js";

const EXAMPLES = `${ROOT}/docs/examples`;
const STRICT = ["-Wall", "-Wextra", "-Wconversion", "-Werror", "-pedantic", `-I${EXAMPLES}`];
const SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"];
const AWKWARD = `"Kühl\\raum" 😀 %s ${String.fromCharCode(...range(31), 127)}`;

const BOARDS = [
  { mac: [0, 1, 0x0a, 0x80, 0xfe, 0xff], name: AWKWARD, sensors: [999, 0, 10, 7], actors: [100] },
  { mac: [0xaa, 0xbb, 0xcc, 0xdd, 0xee, 0xff], name: "Bare", sensors: [], actors: [] },
];

async function assertRegistered(output) {
  await using worker = await Worker.start({ ID_POLICY: "strict" });
  await publish(worker.brokerUrl, output.trimEnd().split("\n"));
  assert.deepEqual((await worker.get("/rejections")).json.rejections, []);
  for (const { mac, name, ...lists } of BOARDS) {
    const mac_address = mac.map((byte) => byte.toString(16).padStart(2, "0")).join(":");
    const id = deviceId(mac_address);
    const parts = (list, data_type_id) =>
      lists[list].toSorted((a, b) => a - b)
        .map((index) => ({ id: componentId(id, list, index), name, type: "T", data_type_id }));
    const { json } = await worker.get(`/devices/${id}`);
    assert.partialDeepStrictEqual(json, { mac_address, name, description: "", location: name });
    assert.deepEqual([json.sensors, json.actors, json.problems], [
      parts("sensors", 2),
      parts("actors", 1),
      [],
    ]);
  }
}

const guide = (language) =>
  new RegExp("```" + `${language}\n([^]*?)` + "```").exec(read("docs/firmware.md"))[1];

Deno.test("the C header gives the whole announcement or none, at every buffer size", async () => {
  using dir = tempDir();
  const literal = (text) =>
    `"${[...new TextEncoder().encode(text)].map((byte) => `\\${byte.toString(8)}`).join("")}"`;
  const calls = BOARDS.map(({ mac, name, sensors, actors }) => {
    const list = (indices, type) => {
      const rows = indices.map((index) => `{${index}, ${literal(name)}, "T", LAMBDAIOT_${type}}`);
      return rows.length > 0 ? `(lambdaiot_component[]){${rows}}, ${rows.length}` : "NULL, 0";
    };
    const fields = [`{${mac}}`, literal(name), "NULL", literal(name)];
    return `show(&(lambdaiot_device){${fields}, ${list(sensors, "FLOAT")}, ${
      list(actors, "BOOL")
    }});`;
  });
  const source = dir.write(
    "main.c",
    `#include "lambdaiot_announce.h"
    #include <assert.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include <string.h>
    static void show(const lambdaiot_device *device) {
      static char whole[8192];
      size_t needed = lambdaiot_announcement(whole, sizeof whole, device);
      assert(needed == strlen(whole) + 1 && needed == lambdaiot_announcement(NULL, 0, device));
      for (size_t size = 1; size < needed + 3; size++) {
        char *exact = malloc(size);
        assert(lambdaiot_announcement(exact, size, device) == needed);
        assert(strcmp(exact, size < needed ? "" : whole) == 0);
        free(exact);
      }
      puts(whole);
      static char other[8192];
      lambdaiot_device spare = *device;
      spare.mac[0] ^= 0x10;
      lambdaiot_announcement_replacing(other, sizeof other, &spare, device->mac);
      assert(strcmp(other, whole) != 0 && strcmp(strchr(other, ','), strchr(whole, ',')) == 0);
    }
    int main(void) { ${calls.join("\n")} }
  `,
  );
  await must(["gcc", "-std=c99", ...STRICT, ...SANITIZED, source, "-o", `${dir.path}/main`]);
  await assertRegistered(await must([`${dir.path}/main`]));

  // The guide's lines, as C++ between stand-ins for the two Arduino classes.
  const sketch = dir.write(
    "sketch.cpp",
    `#include <stdint.h>
    #include <stdio.h>
    #include <string.h>
    struct { void macAddress(uint8_t *mac) { memset(mac, 2, 6); } } WiFi;
    struct PubSubClient {
      bool setBufferSize(size_t) { return true; }
      bool publish(const char *, const char *json) { return puts(json) >= 0; }
    };
    ${guide("cpp")}
    int main() { PubSubClient mqtt; return !announce(mqtt); }
  `,
  );
  await must(["g++", "-std=c++11", ...STRICT, sketch, "-o", `${dir.path}/sketch`]);
  assert.equal(
    JSON.parse(await must([`${dir.path}/sketch`])).device.id,
    deviceId("02:02:02:02:02:02"),
  );
});

const SCRIPT = [
  "from lambdaiot_announce import *",
  ...BOARDS.map(({ mac, name, sensors, actors }) => {
    const text = `bytes([${new TextEncoder().encode(name)}]).decode()`;
    const list = (indices, type) => `[(index, ${text}, "T", ${type}) for index in [${indices}]]`;
    const lists = `${list(sensors, "FLOAT")}, ${list(actors, "BOOL")}`;
    return `print(announcement(bytes([${mac}]), ${text}, ${lists}, location=${text}).decode())`;
  }),
].join("\n");

Deno.test("the MicroPython module works under Python, and so do the guide's lines", async () => {
  const python = (code) => must(["python3", "-B", "-c", code], { cwd: EXAMPLES });
  await assertRegistered(await python(SCRIPT));
  const spare = 'announcement(bytes(6), "A", old_mac=bytes([2] * 6))';
  assert.partialDeepStrictEqual(
    JSON.parse(await python(`from lambdaiot_announce import *; print(${spare}.decode())`)),
    { mac_address: "00:00:00:00:00:00", device: { id: deviceId("02:02:02:02:02:02") } },
  );
  const standIns = "class wlan: config = lambda _: bytes([2] * 6)\n" +
    "class mqtt: publish = lambda _, message, qos: print(message.decode())\n";
  assert.equal(
    JSON.parse(await python(standIns + guide("python"))).device.id,
    deviceId("02:02:02:02:02:02"),
  );
});

Deno.test("it works under MicroPython's WebAssembly port, which is lent the SHA-1 that it lacks", async () => {
  using dir = tempDir();
  const port = "@micropython/micropython-webassembly-pyscript";
  await npm(["install", "--ignore-scripts", "--prefix", dir.path, `${port}@1.27.0`]);
  const hashlib = "import binascii, host\nclass sha1:\n" +
    "  def __init__(self, data): self.hex = host.sha1(binascii.hexlify(data).decode())\n" +
    "  def digest(self): return binascii.unhexlify(self.hex)\n";
  const host = dir.write(
    "host.mjs",
    `import { createHash } from "node:crypto";
    import { loadMicroPython } from "${port}/micropython.mjs";
    const python = await loadMicroPython();
    python.registerJsModule("host", { sha1: (hex) => createHash("sha1").update(hex, "hex").digest("hex") });
    python.FS.writeFile("hashlib.py", ${JSON.stringify(hashlib)});
    python.FS.writeFile("lambdaiot_announce.py", ${
      JSON.stringify(read("docs/examples/lambdaiot_announce.py"))
    });
    python.runPython(${JSON.stringify(SCRIPT)});
  `,
  );
  await assertRegistered(await must(["node", host]));
});
