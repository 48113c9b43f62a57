import assert from "node:assert/strict";
import { parseConfig } from "../../src/config/config.ts";
import { SECRETS } from "../../src/config/secret_files.ts";
import { parseSystemdFile } from "../../src/config/systemd_file.ts";
import { tempDir } from "../support/process.js";

const VALUES = {
  NOTIFY_TOKEN: "bearer-secret",
  MQTT_URL: "mqtt://host",
  MQTT_USERNAME: "me",
  MQTT_PASSWORD: "two words",
  DATABASE_URL: "sqlite:/elsewhere.db",
  HTTP_TOKEN: "read",
  HTTP_ADMIN_TOKEN: "change",
  NOTIFY_URL: "https://host/hook",
  PING_URL: "https://host/ping",
};

Deno.test("each secret can come from a file, however an editor has saved it", () => {
  using dir = tempDir();
  for (const [before, after] of [["", ""], ["", "\n"], ["\ufeff", "\r\n"]]) {
    const files = SECRETS.map((
      name,
    ) => [`${name}_FILE`, dir.write(name, before + VALUES[name] + after)]);
    const inImage = {
      DEFAULT_DATABASE_URL: "sqlite:/data/discovery.db",
      ...Object.fromEntries(files),
    };
    assert.deepEqual(parseConfig(inImage, "pi"), parseConfig(VALUES, "pi"));
  }
});

Deno.test("a secret's file that cannot serve is an error, which quotes no secret", () => {
  using dir = tempDir();
  for (
    const [env, expected] of [
      [
        { HTTP_TOKEN: "hunter2", HTTP_TOKEN_FILE: dir.write("a", "hunter2") },
        /HTTP_TOKEN_FILE: .*not both/,
      ],
      [{ DATABASE_URL_FILE: dir.write("b", "\n") }, /DATABASE_URL_FILE: the file is empty/],
      [{ HTTP_TOKEN_FILE: dir.write("c", "h\0u\0n\0") }, /HTTP_TOKEN_FILE: .*save .* UTF-8/],
      [{ NOTIFY_URL_FILE: "https://host/hunter2" }, /NOTIFY_URL_FILE: cannot read.*No such file/],
    ]
  ) {
    assert.throws(
      () => parseConfig(env, "pi"),
      ({ message }) => expected.test(message) && !/hunter2/.test(message),
    );
  }
});

Deno.test("a login that ends in a line break or a space gets a warning", () => {
  const env = {
    MQTT_USERNAME: "me\n",
    MQTT_PASSWORD: "pw ",
    DATABASE_URL: "mysql://me:pw%0A@host/db",
  };
  const warned = parseConfig(env, "pi").warnings.map((line) =>
    /^(\w+): .*line break/.exec(line)[1]
  );
  assert.deepEqual(warned, Object.keys(env));
});

Deno.test("a service's file that systemd may read otherwise is refused, by line", () => {
  for (const line of ['B="open', "B='open", `B="a" 'b'`, "# note \\", "B=a\\ ", "B=\ufffd"]) {
    assert.throws(() => parseSystemdFile(`A=1\n${line}\nC=3\n`), /line 2: .*otherwise/, line);
  }
  assert.deepEqual(parseSystemdFile(`# it's "fine\nA=it's\nexport B="x\nC=1"\n`), { A: "it's" });
});
