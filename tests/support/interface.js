/** What a program written against the worker can see of it, on a small registry. */
import { device, fleet, idOf } from "./devices.js";
import { listen, publish } from "./mqtt.js";
import { receiver } from "./receiver.js";
import { Worker } from "./worker.js";

/** Wording for people may improve, and times differ from run to run; only their form is kept. */
function steady(value) {
  const text = JSON.stringify(value, (key, found) => {
    if (/^(error|message|set_aside)$/.test(key) && typeof found === "string") return "TEXT";
    if (key === "file") return found.split("/").at(-1);
    return key === "reasons" ? found.map((reason) => reason.replace(/: .*/s, ": TEXT")) : found;
  });
  return JSON.parse(text.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z/g, "TIME"));
}

const parsed = (text) => /^[[{]/.test(text) ? JSON.parse(text) : text;

/** Each setting with a value that it must refuse, which shows that it is still read. */
const WRONG_SETTINGS = {
  MQTT_URL: "gopher://127.0.0.1",
  MQTT_LISTEN: "127.0.0.1:99999",
  MQTT_ALLOW_ANONYMOUS: "?",
  MQTT_TOPIC: "#",
  MQTT_CA_FILE: "missing",
  MQTT_CERT_FILE: "missing",
  MQTT_KEY_FILE: "missing",
  MQTT_CLIENT_ID: "#",
  MQTT_SHARE_GROUP: "#",
  DATABASE_URL: "gopher://127.0.0.1",
  DATABASE_CA_FILE: "missing",
  HTTP_LISTEN: "127.0.0.1:99999",
  LOST_AFTER: "?",
  ID_POLICY: "?",
  KEEP_DISABLED: "?",
  LOG_LEVEL: "?",
  LOG_FORMAT: "?",
  LAST_SEEN_EVERY: "?",
  NOTIFY_URL: "gopher://127.0.0.1",
  NOTIFY_FORMAT: "?",
  NOTIFY_EVERY: "?",
  HTTP_TOKEN_FILE: "missing",
  HTTP_ADMIN_TOKEN_FILE: "missing",
  MQTT_USERNAME_FILE: "missing",
  MQTT_PASSWORD_FILE: "missing",
  MQTT_URL_FILE: "missing",
  DATABASE_URL_FILE: "missing",
  NOTIFY_URL_FILE: "missing",
  NOTIFY_CALM: "?",
  NOTIFY_REMIND: "?",
  NOTIFY_TOKEN_FILE: "missing",
  NOTIFY_CA_FILE: "missing",
};

const ROUTES = [
  ...["/healthz", "/readyz", "/", `/?device=${idOf(1)}`, "/rejections", "/nothing"],
  ...["", "?limit=2", `?after=${idOf(1)}`, "?status=ok", "?status=3", "?q=attic", "?limit=0"]
    .map((query) => `/devices${query}`),
  ...[idOf(1), idOf(9), `${idOf(2)}/history`].map((rest) => `/devices/${rest}`),
];

/** The commands of one line run side by side. */
const COMMANDS = [
  [
    "check good.json",
    "check bad.json",
    "check missing.json",
    "schema",
    "ids aa:bb:cc:dd:ee:ff --sensors 2 --actors 1 --json",
    "health --json",
    "devices --json",
    `devices ${idOf(2)} --json`,
    `devices ${idOf(9)} --json`,
    "devices --nonsense",
    "migrate",
    "copy --to sqlite:copy.db --json",
    "--help",
    "--version",
  ],
  ["disable 02:00:00:00:00:01 --json"],
  [
    "devices --status disabled --json",
    "copy --to sqlite:copy.db --json",
    `enable ${idOf(2)} --json`,
  ],
  ["copy --to sqlite:copy.db --overwrite --to-ca-file none --json"],
  [`enable ${idOf(1)} --json`, `forget ${idOf(3)} --json`, `forget ${idOf(9)} --json`],
  ["announce good.json", "announce --count 2"],
];

/** What release 0.2.0 added, on a new registry. */
async function observeFleet(worker) {
  worker.env.DATABASE_URL = "sqlite:fleet.db";
  await worker.spawn().ready();
  const login = { username: "fleet", password: "pw" };
  await publish(worker.brokerUrl, [...fleet(5), { ...device(6), actors: null }], login);
  const seen = {};
  const edit = { name: "Mine", description: "", location: null, lost_after: "1h", disabled: true };
  for (
    const [method, path, body] of [
      ["PATCH", "/devices/02:00:00:00:00:01", edit],
      ["PATCH", `/devices/${idOf(1)}`, { name: "" }],
      ["GET", `/devices/${idOf(1)}/history`],
      ["DELETE", `/devices/${idOf(2)}`],
      ...["sort=name", "sort=-name&q=reed", "problems=true"].map((q) => ["GET", `/devices?${q}`]),
    ]
  ) {
    const init = { method, body: JSON.stringify(body), headers: { authorization: "Bearer a" } };
    const { status, json } = await worker.get(path, init);
    seen[`${method} ${path}`] = { status, json };
  }
  for (
    const line of [
      "set Mine --name Ours --description x --location y --lost-after off --json",
      "set Ours --reset location --json",
      "devices --sort -name --search cellar --json",
      "devices --problems --unseen-for 1h --json",
      "backup backup.db --json",
      "forget --status ok --json",
      "forget --problems --yes --json",
      "doctor --listen 1s",
    ]
  ) {
    const { code, stdout } = await worker.cli(...line.split(" "));
    seen[line] = { code, json: /^[[{]/.test(stdout) ? JSON.parse(stdout) : undefined };
  }
  await worker.child.stop();
  return seen;
}

/** What release 0.3.0 added, on a new registry. */
async function observeWatching(worker) {
  using hook = receiver();
  Object.assign(worker.env, { DATABASE_URL: "sqlite:watching.db", NOTIFY_URL: hook.url });
  await worker.spawn().ready();
  const login = { username: "fleet", password: "pw" };
  for (const one of fleet(2)) await publish(worker.brokerUrl, [one], login);
  const seen = {};
  const run = async (...lines) => {
    for (const line of lines) {
      const { code, stdout } = await worker.cli(...line.split(" "));
      seen[line] = { code, json: /^[[{]/.test(stdout) ? JSON.parse(stdout) : undefined };
    }
  };
  await run("set --at cellar --lost-after 1s --yes --json");
  const { title, ...notification } = JSON.parse(await worker.until(() => hook.taken[0]));
  seen.notification = { title: typeof title, ...notification };
  await using listener = await listen(worker.brokerUrl, "fleet", login);
  seen.fleet = await worker.until(() =>
    listener.heard.map(({ text }) => JSON.parse(text)).find(({ lost }) => lost[0])
  );
  for (
    const path of [
      "/history?type=lost&since=1h&limit=5",
      "/devices?location=cellar&sort=-location",
      "/devices?status=unwatched",
      "/devices?format=csv",
    ]
  ) {
    const { status, json, text } = await worker.get(path, {
      headers: { authorization: "Bearer t" },
    });
    seen[path] = {
      status,
      json,
      columns: json ? undefined : { ...text.split("\r\n")[0].split(",") },
    };
  }
  await run(
    "history --since 1h --type updated --json",
    "devices --csv",
    "notify",
    "disable --at workshop --yes --json",
    "enable --status disabled --json",
    "backup watching-backup.db --json",
    "restore watching-backup.db --json",
  );
  await worker.child.stop();
  await run("restore watching-backup.db --yes --json");
  return seen;
}

/** What release 0.4.0 added, on a new registry. */
async function observeCalm(worker) {
  using hook = receiver();
  Object.assign(worker.env, { DATABASE_URL: "sqlite:calm.db", NOTIFY_URL: hook.url });
  await worker.spawn().ready();
  const login = { username: "fleet", password: "pw" };
  for (const one of fleet(2)) await publish(worker.brokerUrl, [one], login);
  const seen = {};
  for (
    const [method, path, body] of [
      ["PATCH", `/devices/${idOf(1)}`, { mute: "1h", disabled: true }],
      ["PATCH", `/devices/${idOf(1)}`, { mute: null }],
      ...["/locations", "/devices?sort=status", "/history?location=cellar"].map((p) => ["GET", p]),
    ]
  ) {
    const init = { method, body: JSON.stringify(body), headers: { authorization: "Bearer a" } };
    const { status, json } = await worker.get(path, init);
    (seen[`${method} ${path}`] ??= []).push({ status, json });
  }
  for (
    const line of [
      `set ${idOf(2)} --mute 4h --json`,
      `set ${idOf(2)} --reset mute --json`,
      `history ${idOf(1)} --since yesterday --json`,
      "history --at cellar --json",
      "devices --sort status --json",
      "backup calm-backup.db --notify --json",
    ]
  ) {
    const { code, stdout } = await worker.cli(...line.split(" "));
    seen[line] = { code, json: JSON.parse(stdout) };
  }
  await worker.child.stop();
  return seen;
}

/** What release 0.5.0 added, on the registry that `observeCalm` has left. */
async function observeMarks(worker) {
  await worker.cli("set", idOf(2), "--mute", "4h", "--name", "Pinned");
  await worker.spawn().ready();
  const seen = {};
  for (const status of ["muted", "unsteady"]) {
    const init = { headers: { authorization: "Bearer a" } };
    const { json } = await worker.get(`/devices?status=${status}`, init);
    const { code, stdout } = await worker.cli("devices", "--status", status, "--json");
    seen[status] = { route: json, code, json: JSON.parse(stdout) };
  }
  await worker.child.stop();
  return seen;
}

/** Cases are only ever added, so that every earlier record still finds its own. */
export async function observeInterface(options) {
  const login = { username: "fleet", password: "pw" };
  const env = { MQTT_CLIENT_ID: "w", MQTT_USERNAME: "fleet", MQTT_PASSWORD: "pw", HTTP_TOKEN: "t" };
  // With none set, a device is watched only once it has shown a heartbeat.
  await using worker = await Worker.start({ ...env, LOST_AFTER: "15m" }, options);
  await using listener = await listen(worker.brokerUrl, "+/+", login);
  const seen = { routes: {}, metrics: {}, commands: {}, settings: {} };

  const changed = device(2, { name: "Renamed" });
  changed.sensors.pop();
  const bad = device(4, { status_id: 9 });
  for (const message of [...fleet(3), device(1), changed, bad, "{", ""]) {
    await publish(worker.brokerUrl, [message], login);
  }

  const ask = async (path, method = "GET", authorization = "Bearer t") => {
    const { status, headers, json } = await worker.get(path, {
      method,
      headers: { authorization },
    });
    return { status, type: headers.get("content-type").split(";")[0], json };
  };
  for (const path of ROUTES) seen.routes[path] = await ask(path);
  for (const method of ["HEAD", "POST", "PATCH", "DELETE"]) {
    seen.routes[method] = await ask(`/devices/${idOf(1)}`, method);
  }
  seen.routes["basic auth"] = await ask("/rejections", "HEAD", `Basic ${btoa("any:t")}`);
  seen.routes["no token"] = await ask("/devices", "GET", "");

  const { text } = await worker.get("/metrics");
  for (const [, name, type] of text.matchAll(/^# TYPE (\S+) (\S+)/gm)) {
    seen.metrics[`type of ${name}`] = type;
  }
  for (const [, sample, value] of text.matchAll(/^([^#\s]+) (\S+)/gm)) {
    seen.metrics[sample] = /_seconds|_bytes/.test(sample) ? "NUMBER" : Number(value);
  }

  worker.dir.write("good.json", JSON.stringify(device(1)));
  worker.dir.write("bad.json", JSON.stringify(bad));
  for (const line of COMMANDS) {
    const runs = await Promise.all(line.map((command) => worker.cli(...command.split(" "))));
    runs.forEach(({ code, stdout }, i) => {
      const json = /^[[{]/.test(stdout) ? JSON.parse(stdout) : undefined;
      (seen.commands[line[i]] ??= []).push({ code, json });
    });
  }
  seen.commands.run = { code: await worker.child.stop() };

  worker.env.LOST_AFTER = "1s";
  await worker.until(() => listener.heard.at(-1).text === "offline");
  await worker.spawn().ready();
  await using second = await listen(worker.brokerUrl, `events/${idOf(1)}`, login);
  await worker.device(idOf(1), "lost", { headers: { authorization: "Bearer t" } });
  await publish(worker.brokerUrl, [device(1)], login);
  await worker.until(() => second.heard.some(({ text }) => text.includes("recovered")));
  const history = await ask(`/devices/${idOf(1)}/history`);
  seen.history = history.json.history.toReversed().slice(0, 5);
  await worker.child.stop();
  seen.commands["health --json, stopped"] = await worker.cli("health", "--json")
    .then(({ code, stdout }) => ({ code, json: JSON.parse(stdout) }));
  seen.topics = [...listener.heard, second.heard.find(({ text }) => text.includes("recovered"))]
    .map(({ topic, text, retain }) => ({ topic, retain, payload: parsed(text) }));

  Object.assign(worker.env, { LOST_AFTER: "auto", LAST_SEEN_EVERY: "1m", HTTP_ADMIN_TOKEN: "a" });
  seen.fleet = await observeFleet(worker);

  seen.watching = await observeWatching(worker);
  seen.calm = await observeCalm(worker);
  seen.marks = await observeMarks(worker);

  worker.env = WRONG_SETTINGS;
  const { code, stderr } = await worker.cli("run");
  for (const name of Object.keys(WRONG_SETTINGS)) {
    seen.settings[name] = { code, named: stderr.includes(`${name}:`) };
  }
  return steady(seen);
}

/** Where `now` lacks or has changed something of `recorded`. Added fields are no break. */
export function breaks(recorded, now, path = "") {
  const kind = (value) => Array.isArray(value) ? `a list of ${value.length}` : typeof value;
  if (recorded === null || typeof recorded !== "object" || !now || kind(recorded) !== kind(now)) {
    const [was, is] = [recorded, now].map((value) => JSON.stringify(value));
    return was === is ? [] : [`${path}: was ${was}, is ${is}`];
  }
  return Object.keys(recorded).flatMap((key) => breaks(recorded[key], now[key], `${path}.${key}`));
}
