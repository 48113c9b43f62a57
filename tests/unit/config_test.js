import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { parseConfig } from "../../src/config/config.ts";
import { parseEnvFile } from "../../src/config/env_file.ts";
import { describeDatabase } from "../../src/stores/database.ts";
import { mysqlOptions } from "../../src/stores/sql/mysql_options.ts";
import { bytes } from "../support/devices.js";

const config = (env) => parseConfig(env, "pi/1");

function problems(env) {
  try {
    config(env);
    return [];
  } catch (error) {
    return error.problems;
  }
}

Deno.test("defaults, with empty meaning unset", () => {
  const { mqtt, http, database, lostAfter, idPolicy, keepDisabled, log } = config({
    MQTT_URL: "",
    LOST_AFTER: "",
  });
  assert.deepEqual(
    [mqtt.url, mqtt.listen, mqtt.topic, mqtt.clientId],
    [
      undefined,
      { host: "127.0.0.1", port: 1883 },
      "lambdaiot/discovery",
      "lambdaiot-discovery-pi-1",
    ],
  );
  assert.deepEqual(http, {
    listen: { host: "127.0.0.1", port: 8090 },
    token: undefined,
    adminToken: undefined,
  });
  assert.deepEqual(database, { kind: "sqlite", path: "data/discovery.db" });
  assert.deepEqual([lostAfter, idPolicy, keepDisabled], ["unset", "warn", false]);
  assert.deepEqual(log, { level: "info", format: "text" });
});

Deno.test("durations, addresses and logins in URLs", () => {
  const lost = (LOST_AFTER) => config({ LOST_AFTER }).lostAfter;
  assert.deepEqual(["2s", "1.5m", "25h", "OFF"].map(lost), [2000, 90_000, 90_000_000, null]);
  assert.equal(lost("Auto"), "auto");
  assert.throws(() => lost("never"), /or auto or off, got "never"/);
  assert.throws(() => config({ HTTP_TOKEN: "t", HTTP_ADMIN_TOKEN: "t" }), /must differ/);
  assert.deepEqual(config({ HTTP_LISTEN: "[::1]:80" }).http.listen, { host: "::1", port: 80 });
  const { username, password } = config({ MQTT_URL: "mqtt://me:p%40%2F@host" }).mqtt;
  assert.deepEqual([username, password], ["me", "p@/"]);
});

Deno.test("all problems are reported together, by name", () => {
  const env = {
    MQTT_URL: "http://host",
    MQTT_TOPIC: "a/#",
    MQTT_CLIENT_ID: "a/b",
    DATABASE_URL: "oracle://host/db",
    HTTP_LISTEN: "host:70000",
    LOST_AFTER: "15",
    ID_POLICY: "lax",
    KEEP_DISABLED: "maybe",
    LOG_LEVEL: "loud",
    LOG_FORMAT: "xml",
  };
  assert.deepEqual(problems(env).map((line) => line.split(":")[0]), Object.keys(env));
});

Deno.test("the embedded broker needs a login or consent beyond loopback", () => {
  const open = { MQTT_LISTEN: "0.0.0.0:1883" };
  assert.match(problems(open).join(), /^MQTT_LISTEN: .*MQTT_ALLOW_ANONYMOUS/);
  assert.equal(problems({ ...open, MQTT_USERNAME: "u" }).length, 1);
  assert.deepEqual(problems({ ...open, MQTT_USERNAME: "u", MQTT_PASSWORD: "p" }), []);
  assert.deepEqual(problems({ ...open, MQTT_ALLOW_ANONYMOUS: "true" }), []);
  assert.deepEqual(problems({ ...open, MQTT_URL: "mqtt://host" }), []);
});

Deno.test("TLS that would silently not happen is an error", () => {
  assert.match(problems({ MQTT_URL: "mqtt://host", MQTT_CA_FILE: "ca" }).join(), /mqtts:\/\//);
  for (const option of ["tls=custom", "ssl-cert=a.pem", "ssl-mode=VERIFY_CA"]) {
    assert.match(problems({ DATABASE_URL: `mysql://h/db?${option}` }).join(), /DATABASE_CA_FILE/);
  }
});

const mysql = (DATABASE_URL) => mysqlOptions(config({ DATABASE_URL }).database);

Deno.test("a URL's options for TLS have their documented meanings", () => {
  for (const option of ["tls=true", "ssl-mode=VERIFY_IDENTITY"]) {
    const { ssl } = mysql(`mysql://h/db?${option}`);
    assert.deepEqual(ssl, { rejectUnauthorized: true, verifyIdentity: true }, option);
  }
  assert.deepEqual(mysql("mysql://h/db?ssl-mode=REQUIRED").ssl, { rejectUnauthorized: false });
  for (const option of ["", "ssl-mode=preferred"]) {
    assert.equal(config({ DATABASE_URL: `mysql://h/db?${option}` }).database.tls, undefined);
  }
  assert.equal(mysql("mysql://h/db?ssl={}&ssl-mode=REQUIRED").ssl.rejectUnauthorized, true);
  assert.equal(mysql("mysql://h/db?tls=false&ssl-mode=DISABLED").ssl, undefined);
  for (
    const query of [
      "?sslmode=disable&sslsni=1",
      "?sslmode=verify-full&channel_binding=require",
      "?ssl=no-verify",
    ]
  ) {
    assert.equal(config({ DATABASE_URL: `postgres://h/db${query}` }).database.url.search, query);
  }
});

Deno.test("another driver's option for TLS is refused, and so are two that disagree", () => {
  for (
    const option of [
      "requireSSL=true",
      "useSSL=1",
      "sslMode=VERIFY_IDENTITY",
      "sslaccept=strict",
      "tls=skip-verify",
      "tls=true&ssl-mode=DISABLED",
    ]
  ) {
    for (const scheme of ["mysql", "postgres"]) {
      const found = problems({ DATABASE_URL: `${scheme}://h/db?${option}` });
      assert.match(found.join(), /DATABASE_CA_FILE.*ssl-?mode/, `${scheme} ${option}`);
    }
  }
});

Deno.test("database URLs as other programs write them", () => {
  for (
    const [url, expected] of [
      ["me:p@/s:%s?@tcp(db.lan:3307)/iot?parseTime=true&loc=Local", {
        user: "me",
        password: "p@/s:%s?",
        host: "db.lan",
        port: 3307,
        database: "iot",
        parseTime: undefined,
      }],
      ["mysql://me:pw@tcp([::1])/iot", { user: "me", host: "::1", port: 3306 }],
      ["me:pw@/iot", { password: "pw", host: "127.0.0.1", database: "iot" }],
      ["me@unix(/run/mysqld.sock)/iot", { user: "me", socketPath: "/run/mysqld.sock" }],
      ["mysql://h/iot?user=true&password=1234", { user: "true", password: "1234" }],
      ["mysql://h/iot?password=a@b&connectTimeout=5", { password: "a@b", connectTimeout: 5 }],
    ]
  ) {
    const options = mysql(url);
    for (const key in expected) assert.equal(options[key], expected[key], `${key} of ${url}`);
  }
});

Deno.test("no password shows in a problem or a description", () => {
  for (const password of ["hunter2/x", "12/hunter2", "12?hunter2", "12#hunter2", "hunter2%zz"]) {
    const url = (scheme) => `${scheme}://me:${password}@host/db`;
    const found = problems({ DATABASE_URL: url("mysql"), MQTT_URL: url("mqtt") });
    assert.equal(found.filter((line) => line.includes("percent-encode")).length, 2);
    assert.doesNotMatch(found.join(), /hunter2/);
  }
  const { database } = config({
    DATABASE_URL: "postgresql://me:hunter2@[::1]:5/db?password=hunter2",
  });
  assert.equal(describeDatabase(database), "postgresql://[::1]:5/db");
});

Deno.test(".env as editors save it", () => {
  const text =
    "A=1\n# note='\nexport B=\"two words\" # why\n\n  C = 'x#y'\nD=pa#ss # why\nE=\nF=ü=$x\n";
  const values = { A: "1", B: "two words", C: "x#y", D: "pa#ss", E: "", F: "ü=$x" };
  for (
    const file of [
      bytes(text),
      bytes(`\ufeff${text.replaceAll("\n", "\r\n")}`),
      bytes(text.replaceAll("\n", "\r")),
      Buffer.concat([Buffer.from("# Kühlraum\n", "latin1"), bytes(text)]),
    ]
  ) assert.deepEqual(parseEnvFile(file), { values, problems: [] });
  for (const start of ["\ufeff", ""]) {
    const { problems } = parseEnvFile(Buffer.from(start + text, "utf16le"));
    assert.deepEqual(problems, [".env is not UTF-8; save the file with the encoding UTF-8"]);
  }
});

Deno.test(".env lines that could be misread are named, not quoted", () => {
  for (
    const [line, problem] of [
      ["MQTT_PASSWORD hunter2", /line 2: expected NAME=value/],
      ['MQTT_PASSWORD="hunter2', /line 2: .*no closing quote/],
      ['MQTT_PASSWORD="hunter2\nB="x"', /line 2: .*no closing quote/],
      ['MQTT_PASSWORD="hunter2"x"', /line 2: .*after its closing quote/],
      ["MQTT_PASSWORD=hunter2\xe4", /line 2: .*not UTF-8/],
    ]
  ) {
    const found = parseEnvFile(Buffer.from(`A=1\n${line}\n`, "latin1")).problems.join();
    assert.match(found, problem);
    assert.doesNotMatch(found, /hunter2/);
  }
});

Deno.test("settings as people type them", () => {
  const minutes = (LOST_AFTER) => config({ LOST_AFTER }).lostAfter / 60_000;
  const durations = {
    "15 min": 15,
    "15min": 15,
    "PT15M": 15,
    "1h30m": 90,
    "1 hour 30 Minutes": 90,
    "P1DT1H": 1500,
    "P1W": 10_080,
  };
  assert.deepEqual(Object.keys(durations).map(minutes), Object.values(durations));
  for (const LOST_AFTER of ["P1M", "500ms", "1h30", "-5m", "m", "1,5h", "PT"]) {
    assert.equal(problems({ LOST_AFTER }).length, 1, LOST_AFTER);
  }
  assert.match(problems({ LOST_AFTER: "900" })[0], /900s or 900m: a bare number is no duration/);
  for (
    const [MQTT_URL, href] of Object.entries({
      "tcp://pi:1883": "mqtt://pi:1883",
      "ssl://pi": "mqtts://pi",
      "pi.local": "mqtt://pi.local",
      "127.0.0.1:1884": "mqtt://127.0.0.1:1884",
      "[::1]:8883": "mqtts://[::1]:8883",
    })
  ) assert.equal(config({ MQTT_URL }).mqtt.url.href, href);
  assert.equal(problems({ MQTT_URL: "1883" }).length, 1);
  const { mqtt, http } = config({ MQTT_LISTEN: "1884", HTTP_LISTEN: "80" });
  assert.deepEqual(
    [mqtt.listen, http.listen],
    [1884, 80].map((port) => ({ host: "127.0.0.1", port })),
  );
});

Deno.test("a misspelt name is warned of with the name meant; other programs' names are not", () => {
  for (
    const [name, meant] of Object.entries({
      LOST_AFTR: "LOST_AFTER",
      HTTP_TOKN: "HTTP_TOKEN",
      mqtt_topic: "MQTT_TOPIC",
      MQTT_BROKER: "MQTT_URL",
      MQTT_PASS: "MQTT_PASSWORD",
      MQTT_CLIENTID: "MQTT_CLIENT_ID",
      DB_URL: "DATABASE_URL",
      LOGLEVLE: undefined,
      HTTP_PROXY: undefined,
      HTTP_PORT: undefined,
      MQTT_QOS: undefined,
      LOGNAME: undefined,
    })
  ) {
    const warnings = meant ? [`${name} is no setting, and is ignored; did you mean ${meant}?`] : [];
    assert.deepEqual(config({ [name]: "hunter2" }).warnings, warnings);
  }
  assert.deepEqual(config({ MQTT_BROKER: "tcp://a", MQTT_URL: "mqtt://a" }).warnings, []);
});

Deno.test("a doubled topic and curly quotes are warned of", () => {
  assert.match(
    config({ MQTT_TOPIC: "lambdaiot/discovery" }).warnings.join(),
    /discovery\/discovery$/,
  );
  assert.match(
    config({ HTTP_TOKEN: "“hunter2”" }).warnings.join(),
    /^HTTP_TOKEN: the curly quotes[^2]*$/,
  );
  assert.match(problems({ LOST_AFTER: "‘15m’" }).join(), /curly quotes/);
});

Deno.test(".env expands ${NAME} outside single quotes, and takes an escaped quote", () => {
  const lines = {
    "x": "x",
    "${A}/${HOST}": "x/pi",
    '"${UNSET:-a b}${HOST:-no}${EMPTY:-c}"': "a bpic",
    "'${HOST}'": "${HOST}",
    "$HOST$${UNSET}${constructor}": "$HOST$${UNSET}${constructor}",
    '"say \\"hi\\" #1" # why': 'say "hi" #1',
    '"C:\\data\\"': "C:\\data\\",
    '"a\\nb\\\\c"': "a\nb\\\\c",
    "a\\nb": "a\\nb",
    '"two\nlines"': "two\nlines",
  };
  const text = Object.keys(lines).map((value, i) => `${"ABCDEFGHIJ"[i]}=${value}\n`).join("");
  const outer = new Map([["HOST", "pi"], ["EMPTY", ""]]);
  const { values, problems } = parseEnvFile(bytes(text), (name) => outer.get(name));
  assert.deepEqual([Object.values(values), problems], [Object.values(lines), []]);
});

Deno.test("a URL with several hosts is told to name one, and a comma in a password is no host", () => {
  const parse = (DATABASE_URL) => parseConfig({ DATABASE_URL }, "pi");
  for (const hosts of ["a:5432,b:5432", "a,b", "[::1]:1,b"]) {
    assert.throws(
      () => parse(`postgres://me:pw@${hosts}/db?target_session_attrs=any`),
      /one host.*proxy/,
    );
  }
  assert.equal(parse("postgres://me:p,w@a/db?schema=a,b").database.url.host, "a");
  assert.throws(() => parse("postgres://me:p,w/x@a/db"), /percent-encode/);
});

Deno.test("a slip in a server's host or port is named, and not blamed on the password", () => {
  for (
    const [name, value, cause] of [
      ["MQTT_URL", "mqtt://host/:1883", /port right after the host/],
      ["MQTT_URL", "mqtts://me:pw@host/8883", /port right after the host/],
      ["DATABASE_URL", "mysql://me:pw@host/:3306/db", /port right after the host/],
      ["MQTT_URL", "mqtt://fd00::5:1883", /IPv6 address in brackets/],
      ["MQTT_URL", "fd00::5", /IPv6 address in brackets/],
      ["DATABASE_URL", "postgres://me:pw@::1/db", /IPv6 address in brackets/],
      ["MQTT_URL", "mqtt://host:188300", /a port up to 65535/],
      ["MQTT_URL", "mqtt://host:l883", /a port up to 65535/],
      ["MQTT_URL", "mqtt://me:p#w@host:1883", /percent-encode/],
    ]
  ) {
    assert.throws(() => parseConfig({ [name]: value }, "host"), cause, value);
  }
  for (
    const MQTT_URL of ["mqtt://[fd00::5]:1883", "[::1]", "ws://host/8080", "mqtt://a:b:c@host"]
  ) {
    assert.ok(parseConfig({ MQTT_URL }, "host").mqtt.url);
  }
});
