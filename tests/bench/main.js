/** `deno task bench [SECTION...]`. docs/performance.md explains each figure. */
import { cpus, totalmem } from "node:os";
import { formatTable } from "../../src/cli/table.ts";
import { pause } from "../../src/lib/time.ts";
import { componentId } from "../../src/protocol/ids.ts";
import { broadcast, BROADCASTS } from "../support/audience.js";
import { MariaDB, Postgres, SQLite } from "../support/databases.js";
import { fleet, range } from "../support/devices.js";
import { Child, freePort, must, procField, ROOT } from "../support/process.js";
import { GATEWAYS, simulate } from "../simulation/month.js";
import { receiver } from "../support/receiver.js";
import { storeAt } from "../support/stores.js";
import { watcher } from "../support/watcher.js";
import { until } from "../support/wait.js";
import { FLAGS, PROGRAM, Worker } from "../support/worker.js";
import { bytesAllocated } from "./allocation.js";
import { prepare } from "./storm.js";
import { baseline, ceiling, lines, verify, workers } from "./subjects.js";

const RUNS = Number(Deno.env.get("RUNS") ?? 3);
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const whole = (value) => Math.round(value).toLocaleString("en");
const mib = async ({ process }, field) => await procField(process.pid, "status", field) / 1024;
const cpuMs = async ({ process }) => {
  const [user, system] = (await must(["cat", `/proc/${process.pid}/stat`])).split(" ").slice(13);
  return 10 * (Number(user) + Number(system));
};
const show = (title, rows) => console.log(`\n${title}\n${formatTable(rows)}`);

await using mariadb = await MariaDB.start({ durable: true });
await using postgres = await Postgres.start({ durable: true });
await using sqlite = await SQLite.start();
const SERVERS = [mariadb, postgres, sqlite];
const SETUPS = [
  [sqlite, true, "SQLite, embedded broker"],
  ...SERVERS.map((one) => [one, false, one.name]),
];
const devices = fleet(10_000);
const storm = prepare(devices);

/** Each figure's median over several runs. */
async function medians(measure, runs = RUNS) {
  const results = [];
  for (let run = 0; run < runs; run++) results.push(await measure());
  return Object.fromEntries(
    Object.keys(results[0]).map((k) => [k, median(results.map((r) => r[k]))]),
  );
}

/** A storm of new devices on a process that has just started, then the same again as heartbeats. */
async function stormAndHeartbeats(start, announcements = devices, packets = storm) {
  await using subject = await start();
  const idle = await mib(subject.child, "VmRSS");
  const cpuAtStart = await cpuMs(subject.child);
  const handled = subject.storedUpTo?.(announcements.at(-1));
  const created = announcements.length / await subject.timed(packets, handled);
  const createdCpu = await cpuMs(subject.child) - cpuAtStart;
  const heardSince = subject.worker && Date.now();
  const heartbeats = announcements.length / await subject.timed(packets, handled);
  const heartbeatsCpu = await cpuMs(subject.child) - cpuAtStart - createdCpu;
  const peak = await mib(subject.child, "VmHWM");
  const [trouble] = /(WARN|ERROR).*/.exec(subject.child.output) ?? [];
  if (trouble) throw new Error(`the run was disturbed: ${trouble}`);
  // Last, since it migrates the tables under an older worker.
  await verify(subject.url, announcements, { heardSince });
  return { created, heartbeats, createdCpu, heartbeatsCpu, idle, peak };
}

/** The command that runs a checkout as it is installed. */
async function packaged(checkout) {
  await must([Deno.execPath(), "task", "package"], { cwd: checkout });
  const program = [`${checkout}/dist/lambdaiot-discovery.js`];
  // As the unit does, since the first run of a file takes more memory.
  await must([...program, "--version"]);
  return program;
}

/** Of all its threads, and finer than `cpuMs`. */
async function effort({ process: { pid } }) {
  const threads = await must(["sh", "-c", `cat /proc/${pid}/task/*/schedstat`]);
  const ms = threads.trim().split("\n").reduce((sum, line) => sum + parseInt(line) / 1e6, 0);
  return { ms, wakeUps: await procField(pid, "status", "voluntary_ctxt_switches") };
}

async function bystanderOf({ url, brokerUrl, child }) {
  const args = [url, new URL(brokerUrl).port, `${child.process.pid}`];
  const it = new Child([Deno.execPath(), "run", "-A", `${ROOT}/tests/bench/bystander.js`, ...args]);
  await until(() => it.stdout);
  it.longest = () => it.stdout.trim().split("\n").at(-1).split(",").map(Number);
  return it;
}

/** Devices with so many sensors, and as many actors. */
function largeFleet(size, count) {
  return fleet(size).map((one) => {
    const parts = (list) =>
      range(count, 0).map((i) => ({ ...one[list][0], id: componentId(one.device.id, list, i) }));
    return { ...one, sensors: parts("sensors"), actors: parts("actors") };
  });
}

/** The packages of this checkout and, with `BEFORE`, of that one. */
async function programs() {
  const before = Deno.env.get("BEFORE");
  return Object.entries({
    ...before && { before: await packaged(before) },
    now: await packaged(ROOT),
  });
}

const SECTIONS = {
  /** All at once, and with `BEFORE` that checkout too. A worker ticks faster for eight minutes. */
  async quiet() {
    const [warmUpMs, minutes, beatMs] = [480_000, 3, 3000];
    const both = await programs();
    using hook = receiver();
    await using stack = new AsyncDisposableStack();
    const all = [];
    for (const [server, embedded, setup] of SETUPS) {
      for (const [age, program] of both) {
        const hundred = devices.slice(0, 100);
        for (
          const [own, off] of [
            [[]],
            [hundred],
            ...age === "now" && embedded ? [[hundred, "18:00-07:00 UTC"]] : [],
          ]
        ) {
          const options = { embedded, program, env: { NOTIFY_URL: hook.url } };
          const subject = stack.use(await workers(server, options));
          if (own.length > 0) await subject.timed(prepare(own));
          if (off) await subject.worker.cli("set", "--search", "device", "--off", off, "--yes");
          all.push({ name: `${setup}, ${age}${off ? ", off-times" : ""}`, own, subject });
        }
      }
    }
    let beats = 0;
    const pass = async (ms) => {
      for (const end = performance.now() + ms; performance.now() < end - beatMs / 2; beats++) {
        const busy = all.filter(({ own }) => own.length > 0);
        const packets = prepare([devices[beats % 100]]);
        await Promise.all([
          pause(beatMs),
          ...busy.map((one) => one.subject.timed(packets, () => pause(0))),
        ]);
      }
      return Promise.all(all.map(({ subject }) => effort(subject.child)));
    };
    const [start, end] = [await pass(warmUpMs), await pass(minutes * 60_000)];
    const rows = [["", "devices", "CPU ms a minute", "wake-ups a second", "resident MiB"]];
    for (const [i, { name, own, subject }] of all.entries()) {
      const wakeUps = (end[i].wakeUps - start[i].wakeUps) / minutes / 60;
      const figures = [own.length, (end[i].ms - start[i].ms) / minutes].map(whole);
      rows.push([name, ...figures, wakeUps.toFixed(1), whole(await mib(subject.child, "VmRSS"))]);
      await subject.handled(own.length > 0 ? beats : 0);
      await verify(subject.url, own);
    }
    show("No devices, and 100 that report every five minutes", rows);
  },

  async storm() {
    const base = await medians(() => stormAndHeartbeats(() => baseline(mariadb)));
    const rows = [[
      "",
      "new/s",
      "x baseline",
      "heartbeats/s",
      "x baseline",
      "MiB at start",
      "peak MiB",
    ]];
    const add = (name, { created, heartbeats, idle, peak }) =>
      rows.push([
        name,
        ...[whole(created), (created / base.created).toFixed(1)],
        ...[whole(heartbeats), (heartbeats / base.heartbeats).toFixed(1)],
        ...[whole(idle), whole(peak)],
      ]);
    add("baseline, MariaDB", base);
    for (
      const [name, server, options] of [
        ...SERVERS.map((server) => [server.name, server]),
        ["SQLite, embedded broker", sqlite, { embedded: true }],
        ["MariaDB, 2 workers", mariadb, { count: 2 }],
        ["Postgres, 2 workers", postgres, { count: 2 }],
      ]
    ) add(name, await medians(() => stormAndHeartbeats(() => workers(server, options))));
    const { rate } = await medians(async () => {
      await using subject = await ceiling(devices.length);
      return { rate: devices.length / await subject.timed(storm) };
    });
    show("10,000 devices", [...rows, ["ceiling", whole(rate)]]);
  },

  async large() {
    const many = fleet(100_000);
    const packets = prepare(many);
    const rows = [["", "new/s", "heartbeats/s", "peak MiB"]];
    for (const server of SERVERS) {
      const { created, heartbeats, peak } = await stormAndHeartbeats(
        () => workers(server),
        many,
        packets,
      );
      rows.push([server.name, ...[created, heartbeats, peak].map(whole)]);
    }
    show("100,000 devices", rows);
  },

  async components() {
    const rows = [["", "new ms", "peak MiB", "heartbeats ms", "/devices ms", "longest stall ms"]];
    for (const count of [90, 900]) {
      const large = largeFleet(200, count);
      const packets = prepare(large);
      await using subject = await workers(sqlite);
      const figures = [1000 * await subject.timed(packets), await mib(subject.child, "VmHWM")];
      figures.push(1000 * await subject.timed(packets));
      // Another process reads the list, so that this one can time /healthz meanwhile.
      const curl = new Child(["curl", "-sf", "-o", "/dev/null", `${subject.worker.url}/devices`]);
      let [started, stall] = [performance.now(), 0];
      for (; curl.code === undefined; await pause(5)) {
        const asked = performance.now();
        await subject.worker.get("/healthz");
        stall = Math.max(stall, performance.now() - asked);
      }
      if (curl.code !== 0) throw new Error("/devices failed");
      figures.push(performance.now() - started, stall);
      await verify(subject.url, large);
      rows.push([`${count} sensors and ${count} actors`, ...figures.map(whole)]);
    }
    show("200 large devices on SQLite", rows);
  },

  /** For how long a storm of new devices holds up `/healthz` and the embedded broker's pings. */
  async waits() {
    const storms = {
      "10,000 devices": [[], devices],
      "10,000 on top of 50,000": [fleet(50_000, 10_001), devices],
      "100 with 2,000 components": [[], largeFleet(100, 1000)],
    };
    const rows = [["", "longest wait, ms", "in CPU ms"]];
    for (const [age, program] of await programs()) {
      for (const [name, [others, own]] of Object.entries(storms)) {
        await using subject = await workers(sqlite, { embedded: true, program });
        if (others.length > 0) await subject.timed(prepare(others));
        await using bystander = await bystanderOf(subject.worker);
        await subject.timed(prepare(own));
        rows.push([`${name}, ${age}`, ...bystander.longest().map(whole)]);
      }
    }
    show("A storm on SQLite", rows);
  },

  /** 100,000 devices and 10,000 bad messages come at once. Then all are lost, and told of. */
  async peak() {
    const many = fleet(100_000);
    const bad = prepare(many.slice(-10_000).map((one) => ({ ...one, sensors: "none" })));
    const rows = [["", "peak MiB, stored", "lost and told"]];
    for (const [age, program] of await programs()) {
      for (const [server, embedded, setup] of SETUPS) {
        if (!setup.includes(Deno.env.get("ONLY") ?? "")) continue;
        using hook = receiver();
        const database = await server.database();
        const env = { LOST_AFTER: "90s", NOTIFY_URL: hook.url, NOTIFY_EVERY: "10s" };
        await using subject = await workers({ database: () => database }, {
          embedded,
          program,
          env,
        });
        const { worker } = subject;
        await subject.timed(prepare(many));
        await subject.timed(bad, (count) => worker.counted("rejected", count));
        const stored = await mib(subject.child, "VmHWM");
        // With the default timeout they would be found in one sweep, so they must be here too.
        await database.sql("UPDATE discovery_devices SET heard_at = 1");
        const told = "SELECT SUM(certain) AS told FROM discovery_notified";
        while (Number((await database.sql(told))[0].told) < many.length) await pause(1000);
        rows.push([`${setup}, ${age}`, whole(stored), whole(await mib(subject.child, "VmHWM"))]);
      }
    }
    show("100,000 devices", rows);
  },

  async cpu() {
    const rows = [["", "wall", "worker", "MariaDB", "Mosquitto"]];
    await using subject = await workers(mariadb);
    const children = [subject.child, mariadb.child, subject.broker.child];
    const used = () => Promise.all(children.map(cpuMs));
    for (const name of ["new devices", "heartbeats"]) {
      const before = await used();
      const wall = 1000 * await subject.timed(storm);
      rows.push([name, ...[wall, ...(await used()).map((ms, i) => ms - before[i])].map(whole)]);
    }
    await verify(subject.url, devices);
    show("Milliseconds of CPU for 10,000 devices", rows);
  },

  /** Until the line that each subject logs after its commit. */
  async latency() {
    const [early, late] = [fleet(300, 20_000), fleet(300, 30_000)];
    const rows = [["", "just started", "after 10,000 devices"]];
    const subjects = SERVERS.map((server) => [server.name, () => workers(server)]);
    for (const [name, start] of [["baseline, MariaDB", () => baseline(mariadb)], ...subjects]) {
      const { cold, warm } = await medians(async () => {
        await using subject = await start();
        const oneByOne = async (announcements) => {
          const times = [];
          for (const one of announcements) {
            await pause(10);
            times.push(1000 * await subject.timed(prepare([one]), () => lines(subject.child, 1)));
          }
          return median(times);
        };
        const cold = await oneByOne(early);
        await subject.timed(storm, (count) => lines(subject.child, count));
        const warm = await oneByOne(late);
        await verify(subject.url, [...early, ...devices, ...late]);
        return { cold, warm };
      });
      rows.push([name, cold.toFixed(2), warm.toFixed(2)]);
    }
    show("Median ms from publish to commit, one new device on an idle worker", rows);
  },

  async memory() {
    const rows = [["", ...range(5).map((n) => `${n}00,000`)]];
    for (const server of SERVERS) {
      await using subject = await workers(server);
      await subject.timed(storm);
      const sizes = [];
      for (const round of range(50)) {
        await subject.timed(storm);
        if (round % 10 === 0) sizes.push(whole(await mib(subject.child, "VmRSS")));
      }
      await verify(subject.url, devices);
      rows.push([server.name, ...sizes]);
    }
    show("Resident MiB after so many heartbeats", rows);
  },

  async start() {
    const rows = [["", "ms"]];
    for (const [server, embedded, name] of SETUPS) {
      await using subject = await workers(server, { embedded });
      const { ms } = await medians(async () => {
        await subject.worker.child.stop();
        const started = performance.now();
        await subject.worker.spawn().ready();
        return { ms: performance.now() - started };
      }, 7);
      rows.push([name, whole(ms)]);
    }
    show("Start to ready", rows);
  },

  /** `write_bytes` is what the kernel sends to the disk, in whole blocks; checkpoints included. */
  async disk() {
    await using subject = await workers(sqlite);
    await subject.timed(storm);
    const written = () => procField(subject.child.process.pid, "io", "write_bytes");
    const [before, heartbeats] = [await written(), devices.slice(0, 3000)];
    for (const one of heartbeats) await subject.timed(prepare([one]), () => pause(5));
    await subject.handled(heartbeats.length);
    const after = await written();
    show("Bytes written to disk, SQLite with 10,000 devices", [
      ["for one heartbeat", whole((after - before) / heartbeats.length)],
    ]);
  },

  /** 1,000 devices that beat every five minutes, with a flush every minute, at 60 times the pace. */
  async flush() {
    const thousand = devices.slice(0, 1000);
    await using subject = await workers(sqlite, { env: { LAST_SEEN_EVERY: "1s" } });
    await subject.timed(prepare(thousand));
    const { pid } = subject.child.process;
    await using syncs = new Child(["strace", "-f", "-e", "trace=fsync,fdatasync", "-p", `${pid}`]);
    await until(() => syncs.stderr.includes("attached"));
    const [before, started, rounds] = [await procField(pid, "io", "write_bytes"), Date.now(), 60];
    for (const n of range(200 * rounds, 0)) {
      await subject.timed(
        prepare([thousand[n % 1000]]),
        () => pause(Math.max(started + 5 * n - Date.now(), 0)),
      );
    }
    await subject.handled(200 * rounds);
    await pause(1500);
    const bytes = await procField(pid, "io", "write_bytes") - before;
    await verify(subject.url, thousand, { heardSince: started + 5 * (200 * rounds - 1001) - 10 });
    show("SQLite with LAST_SEEN_EVERY, 200 heartbeats of 1,000 devices to a flush", [
      ["bytes to disk for one heartbeat", whole(bytes / (200 * rounds))],
      ["syncs a flush", (syncs.stderr.match(/sync\(/g).length / rounds).toFixed(2)],
    ]);
  },

  /** `SEED` chooses another fleet. */
  async lost() {
    const seed = Number(Deno.env.get("SEED") ?? 1);
    for (const gateway of Object.keys(GATEWAYS)) {
      const rows = (await simulate({ gateway, seed })).map((kind) => [
        kind.name,
        ...[kind.devices, kind.unwatched, kind.alarmed, kind.alarmedLater].map(whole),
        ...[kind.dead, kind.found].map(whole),
        kind.worst.toFixed(2),
      ]);
      const head = ["devices", "unwatched", "lost alive", "after night 1", "dead", "found"];
      const title = `Thirty simulated days with LOST_AFTER=auto, gateway: ${gateway}`;
      show(title, [["", ...head, "worst wait, timeouts"], ...rows]);
    }
  },

  /**
   * The storm on the package of this checkout and of the one in `BEFORE`, in turns, so that both
   * meet the same noise. `ONLY` picks setups by name.
   */
  async compare() {
    const before = Deno.env.get("BEFORE");
    if (!before) return;
    const programs = { old: await packaged(before), new: await packaged(ROOT) };
    const rows = [["", "CPU ms, new", "CPU ms, heartbeats", "new/s", "heartbeats/s", "peak MiB"]];
    for (const [server, embedded, name] of SETUPS) {
      if (!name.includes(Deno.env.get("ONLY") ?? "")) continue;
      const figures = await medians(async () => {
        const both = {};
        for (const [age, program] of Object.entries(programs)) {
          const run = await stormAndHeartbeats(() => workers(server, { embedded, program }));
          for (const [key, value] of Object.entries(run)) both[`${age} ${key}`] = value;
        }
        return both;
      });
      const pair = (key) => `${whole(figures[`old ${key}`])} → ${whole(figures[`new ${key}`])}`;
      const keys = ["createdCpu", "heartbeatsCpu", "created", "heartbeats", "peak"];
      rows.push([name, ...keys.map(pair)]);
    }
    show("10,000 devices, before and now", rows);
  },

  /** With `BEFORE`, for that checkout too. */
  async allocation() {
    const before = Deno.env.get("BEFORE");
    const rows = [["", "new device", "heartbeat"]];
    for (const [age, checkout] of Object.entries({ ...before && { before }, now: ROOT })) {
      const file = await packaged(checkout);
      for (const [server, embedded, setup] of SETUPS) {
        const port = freePort();
        const program = [Deno.execPath(), "run", `--inspect=127.0.0.1:${port}`, ...FLAGS, ...file];
        await using subject = await workers(server, { embedded, program });
        const each = async () =>
          whole(await bytesAllocated(port, () => subject.timed(storm)) / devices.length);
        rows.push([`${setup}, ${age}`, await each(), await each()]);
        await verify(subject.url, devices);
      }
    }
    show("Bytes allocated for each of 10,000 messages", rows);
  },

  /** While one thing goes on, the longest time in which the worker can store no message. */
  async stalls() {
    const many = fleet(100_000);
    using hook = receiver();
    const program = PROGRAM.toSpliced(2, 0, `--preload=${import.meta.dirname}/stall_probe.js`);
    const database = sqlite.database();
    await using subject = await workers({ database: () => database }, {
      env: { LOST_AFTER: "1h" },
      program,
    });
    await subject.timed(prepare(many));
    await must(["sync"]);
    const { worker } = subject;
    const rows = [["", "ms", "longest stall ms"]];
    const watch = async (name, isDone) => {
      const started = performance.now();
      worker.child.stderr = "";
      while (!isDone()) await pause(20);
      const stall = Math.max(0, ...(worker.child.stderr.match(/\d+/g) ?? []).map(Number));
      rows.push([name, whole(performance.now() - started), whole(stall)]);
    };
    const views = async (...paths) => {
      for (const path of paths) {
        const curl = new Child(["curl", "-sf", "-o", "/dev/null", worker.url + path]);
        await watch(path, () => curl.code !== undefined);
        if (curl.code !== 0) throw new Error(`${path} failed`);
      }
    };
    await views("/", "/?q=bme", "/?q=no+such+device", "/?sort=-last_seen", "/metrics");
    await views("/history", "/history?type=lost", "/?history=all", "/devices?format=csv&sort=name");

    await worker.child.stop();
    Object.assign(worker.env, { LOST_AFTER: "5s", NOTIFY_URL: hook.url, NOTIFY_EVERY: "5s" });
    await worker.spawn().ready();
    await pause(500);
    // The job ends when the receiver's answer is on record for each device.
    const isRecorded = () =>
      database.sql("SELECT SUM(certain) AS told FROM discovery_notified")[0].told === many.length;
    await watch(
      "all become lost, and are told of",
      () => hook.taken.at(-1)?.includes("100,000 of 100,000") && isRecorded(),
    );
    await views("/?status=lost", "/history?type=lost");
    show("100,000 devices on SQLite", rows);
  },

  /** The worker's own code and file, with the clock in hand. The last checkpoint is included. */
  async record() {
    const rows = [];
    for (const [name, lastSeenEveryMs] of [["default"], ["LAST_SEEN_EVERY=1m", 60_000]]) {
      const store = await storeAt((await sqlite.database()).url);
      const world = { monotonic: 0, listeningSince: 0, wall: () => 1.8e12 + world.monotonic };
      const worker = watcher(store, world, 900_000, { shared: false, lastSeenEveryMs });
      const written = () => procField(Deno.pid, "io", "write_bytes");
      const before = await written();
      for (; world.monotonic < 86_400_000; world.monotonic += 1000) await worker.tick();
      await store.close();
      rows.push([name, whole(await written() - before)]);
    }
    show("Bytes written to disk in the first day of an idle worker on SQLite", rows);
  },

  async messages() {
    const { messagesInAMonth, messagesOfAWorkshop } = await import("../simulation/messages.js");
    const rows = [["calm", "trouble", "messages", "with a loss", "longest wait of a loss, s"]];
    for (const calm of [false, true]) {
      for (
        const [kind, { all, ofLosses, lateMs }] of Object.entries(await messagesInAMonth(calm))
      ) {
        rows.push([`${calm}`, kind, ...[all, ofLosses, lateMs / 1000].map(whole)]);
      }
      for (const [kind, oneDies] of [["off at night", false], ["the same, and a death", true]]) {
        rows.push([`${calm}`, kind, whole(await messagesOfAWorkshop(calm, oneDies))]);
      }
    }
    show("Messages in a made-up month", rows);
  },

  /** Many more lives than the tests can afford. A failure prints its shortest form. */
  async lives() {
    const [seed, runs] = [Deno.env.get("SEED") ?? 1, Deno.env.get("RUNS") ?? 500].map(Number);
    const { simulate } = await import("../simulation/life.js");
    const seen = await simulate({ seed, runs, shrinks: true });
    show(
      `Every promise held in ${runs} lives from seed ${seed}`,
      [...seen].sort().map((kind) => [kind]),
    );
  },

  async fleet() {
    const many = fleet(100_000);
    await using subject = await workers(sqlite);
    await subject.timed(prepare(many));
    const rows = [[
      "",
      "copy s",
      "copy peak MiB",
      "by name ms",
      "by last seen ms",
      "search ms",
      "device page ms",
    ]];
    for (const server of SERVERS) {
      const { url } = await server.database();
      const started = performance.now();
      const options = { env: { DATABASE_URL: subject.url }, cwd: sqlite.dir.path };
      const copy = new Child([...PROGRAM, "copy", "--to", url], options);
      let peak = 0;
      for (; copy.code === undefined; await pause(100)) {
        peak = await mib(copy, "VmHWM").catch(() => peak);
      }
      const seconds = (performance.now() - started) / 1000;
      await verify(url, many);
      await using viewer = await workers({ database: () => ({ url }) });
      const pages = [
        "/",
        "/?sort=-last_seen",
        "/?q=no+such+device",
        `/?device=${many[0].device.id}`,
      ];
      const times = [];
      for (const path of pages) {
        const { ms } = await medians(async () => {
          const asked = performance.now();
          if ((await viewer.worker.get(path)).status !== 200) throw new Error(`${path} failed`);
          return { ms: performance.now() - asked };
        }, 7);
        times.push(ms);
      }
      rows.push([server.name, ...[seconds, peak, ...times].map(whole)]);
    }
    show("100,000 devices copied from SQLite, then viewed", rows);
  },

  /** With `BEFORE`, beside that checkout, which gets no off-times. */
  async views() {
    const many = prepare(fleet(100_000));
    const before = Deno.env.get("BEFORE");
    const paths = [
      "/",
      "/metrics",
      "/?q=bme",
      "/?q=no+such+device",
      "/?q=cellar+bme280",
      "/?q=00c350",
      "/?sort=name",
      "/?sort=-last_seen",
    ];
    const rows = [["", ...paths]];
    for (const [age, checkout] of Object.entries({ ...before && { before }, now: ROOT })) {
      await using subject = await workers(sqlite, {
        program: await packaged(checkout),
        env: { LOST_AFTER: "1h" },
      });
      const { worker } = subject;
      await subject.timed(many);
      const measure = async (name) => {
        const times = await Array.fromAsync(paths, (path) =>
          medians(async () => {
            const asked = performance.now();
            if ((await worker.get(path)).status !== 200) throw new Error(`${path} failed`);
            return { ms: performance.now() - asked };
          }));
        rows.push([`${age}, ${name}`, ...times.map(({ ms }) => whole(ms))]);
      };
      const loseAll = async () => {
        await worker.child.stop();
        worker.env.LOST_AFTER = "5s";
        await worker.spawn().ready();
        await until(
          async () => await worker.metric('lambdaiot_devices{status="ok"}') === 0,
          "all lost",
          300_000,
        );
      };
      const now = new Date().getUTCHours();
      const off = `${(now + 23) % 24}:00-${(now + 2) % 24}:00 UTC`;
      const setAll = (...args) =>
        must([...worker.program, "set", "--search", "device", "--yes", "--json", ...args], {
          ...worker.options,
          env: worker.env,
        });
      if (age === "now") await setAll("--off", off);
      await measure("all ok");
      await loseAll();
      await measure("all lost");
      if (age !== "now") continue;
      await setAll("--reset", "off");
      await measure("all lost, with no off-times");
    }
    show("Milliseconds for a view of 100,000 devices on SQLite", rows);
  },

  /** Each row changes a name and a location, while a worker stores the same devices' heartbeats. */
  async sheet() {
    const rows = [["rows", "ms", "ms beside heartbeats"]];
    const program = await packaged(ROOT);
    for (const count of [1000, 10_000]) {
      const own = devices.slice(0, count);
      await using subject = await workers(sqlite, { program });
      const { worker } = subject;
      await subject.timed(prepare(own));
      const timed = async (word) => {
        const lines = own.map(({ mac_address }, n) => `${mac_address},${word} ${n},${word}`);
        const file = worker.dir.write("boards.csv", ["mac,name,location", ...lines].join("\n"));
        const started = performance.now();
        const { stdout } = await worker.cli("set", "--from", file, "--yes");
        if (!stdout.endsWith(`Changed ${count} device(s)\n`)) throw new Error(stdout.slice(-300));
        return whole(performance.now() - started);
      };
      const alone = await timed("Pen");
      const [beside] = await Promise.all([timed("Stall"), subject.timed(prepare(own))]);
      if (await worker.count("unchanged") !== count) throw new Error("a heartbeat was lost");
      rows.push([whole(count), alone, beside]);
    }
    show("set --from on SQLite", rows);
  },

  async broadcast() {
    const rows = [["", "Devices served", "Longest wait, ms", "CPU ms", "Peak MiB"]];
    for (const [name, plan] of Object.entries(BROADCASTS)) {
      await using worker = await Worker.start();
      await using bystander = await bystanderOf(worker);
      const served = await broadcast(Number(new URL(worker.brokerUrl).port), plan);
      const [waitMs] = bystander.longest();
      const costs = [await cpuMs(worker.child), await mib(worker.child, "VmHWM")];
      rows.push([name, ...[served, waitMs, ...costs].map(whole)]);
    }
    show("The embedded broker sends the same to many devices", rows);
  },
};

const unknown = Deno.args.find((name) => !Object.hasOwn(SECTIONS, name));
if (unknown) {
  throw new Error(`no section ${unknown}; there are ${Object.keys(SECTIONS).join(", ")}`);
}
console.log(
  `${cpus().length} x ${cpus()[0].model}, ${
    whole(totalmem() / 2 ** 30)
  } GiB, Deno ${Deno.version.deno}`,
);
for (const name of Deno.args.length > 0 ? Deno.args : Object.keys(SECTIONS)) await SECTIONS[name]();
