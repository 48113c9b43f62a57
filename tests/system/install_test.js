/** The unit under a real systemd, and the Dockerfile under a real builder. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { parseSystemdFile } from "../../src/config/systemd_file.ts";
import { boot, debianRoot } from "../support/debian.js";
import { idOf } from "../support/devices.js";
import { Child, freePort, must, ROOT, run, tempDir } from "../support/process.js";
import { assertMainJob, shellBlock, sourceCopy } from "../support/shipping.js";
import { until } from "../support/wait.js";
import { Worker } from "../support/worker.js";

let root;
Deno.test.beforeAll(async () => void (root = await debianRoot()));
Deno.test.afterAll(() => root?.[Symbol.dispose]());

Deno.test("the image builds, and runs a healthy worker that is not root and stops on SIGTERM", async () => {
  using dir = tempDir();
  const storage = [
    "--root",
    `${dir.path}/root`,
    "--runroot",
    `${dir.path}/run`,
    "--storage-driver=vfs",
  ];
  const buildah = ["env", "BUILDAH_ISOLATION=chroot", "buildah", ...storage];
  const tool = async (...args) => (await must([...buildah, ...args])).trim();

  // No image can be pulled, so the base is made here. It reaches npm as this machine does.
  const base = await tool("from", "scratch");
  await tool("copy", base, root.path, "/");
  await tool("run", base, "useradd", "deno");
  const trusted = Deno.env.get("DENO_CERT") ?? "/etc/ssl/certs/ca-certificates.crt";
  await tool("copy", base, trusted, "/etc/trusted.pem");
  const registry = (await must(["npm", "config", "get", "registry"])).trim();
  await tool(
    "config",
    "--env=DENO_CERT=/etc/trusted.pem",
    `--env=NPM_CONFIG_REGISTRY=${registry}`,
    base,
  );
  await tool(
    "commit",
    "--rm",
    "--format=docker",
    base,
    `docker.io/denoland/deno:${Deno.version.deno}`,
  );

  // A download that breaks off is tried again. No other failure is.
  const build = (tries) =>
    tool("build", "--pull-never", "--format=docker", "-t", "discovery", ROOT).catch((error) => {
      const brokeOff = /error (reading a body from connection|sending request)/.test(error.message);
      return brokeOff && tries > 1 ? build(tries - 1) : Promise.reject(error);
    });
  await build(4);
  const { config } = JSON.parse(await tool("inspect", "--type=image", "discovery")).Docker;
  assert.equal(config.StopSignal, "SIGTERM");
  const container = await tool("from", "--pull-never", "discovery");
  const inside = (env) => [
    ...[...buildah, "run"],
    ...Object.entries(env).map((pair) => `--env=${pair.join("=")}`),
    ...[container, "--"],
  ];

  const bare = await run([...inside({}), ...config.Entrypoint, ...config.Cmd]);
  assert.equal(bare.code, 2, bare.output);
  assert.match(bare.stderr, /MQTT_USERNAME/);
  // As `docker run -e` would, to keep the test on loopback.
  const env = { HTTP_LISTEN: `127.0.0.1:${freePort()}`, MQTT_LISTEN: `127.0.0.1:${freePort()}` };
  await using worker = await Worker.start(env, { program: [...inside(env), ...config.Entrypoint] });
  const health = async () =>
    (await run([...inside(env), ...config.Healthcheck.Test.slice(1)])).code;
  assert.equal(await health(), 0);
  // Buildah kills its container on a signal, so that goes to the container's process, as an engine's does.
  let pid = `${worker.child.process.pid}`;
  for (let next; (next = (await run(["pgrep", "-P", pid])).stdout.trim());) pid = next;
  const { signal } = Child.prototype;
  worker.child.signal = (name) =>
    name === "SIGTERM" ? Deno.kill(+pid, name) : signal.call(worker.child, name);
  await assertMainJob(worker);
  assert.equal(await health(), 1);
  assert.equal(await must([...inside({}), "stat", "-c", "%U", "/data/discovery.db"]), "deno\n");
});

Deno.test("the manual's lines give a service, and a command that works on its registry", async (t) => {
  using source = await sourceCopy();
  await must(["cp", "-r", `${ROOT}/deploy`, source.path]);
  // The machine has no network, so it is lent a cache that a first packaging has filled.
  await must([Deno.execPath(), "task", "package"], { cwd: source.path });
  Deno.removeSync(`${source.path}/dist`, { recursive: true });
  const { denoDir } = JSON.parse(await must([Deno.execPath(), "info", "--json"]));
  const mounts = [`--bind=${source.path}:/clone`, `--bind=${denoDir}:/cache`];
  let system = await boot(root.path, ...mounts);
  const paste = (text, page = "deployment") =>
    system.must(`cd /clone; export DENO_DIR=/cache; ${shellBlock(`docs/${page}.md`, text)}`);
  const ours = (line) => system.must(`cd /tmp; sudo lambdaiot-discovery ${line}`);
  const log = () => system.must("journalctl -u lambdaiot-discovery");
  const ready = () => until(() => ours("health")).catch(async () => assert.fail(await log()));
  const STATE = "/var/lib/lambdaiot-discovery";
  const strangers = () => system.must(`find ${STATE}/ ! -uid $(stat -Lc %u ${STATE})`);
  try {
    await t.step("install and start", async () => {
      for (const text of ["/etc/systemd/system/", "sudo tee"]) await paste(text);
      const before = await system.run("sudo lambdaiot-discovery devices");
      assert.equal(before.code, 1);
      assert.ok(before.stderr.includes(`${STATE}/data/discovery.db does not`));
      await paste("enable --now");
      await ready();
      assert.match(await log(), /try: sudo lambdaiot-discovery announce/);
    });

    await t.step("the commands work from any folder, also one with a .env", async () => {
      source.write(".env", "DATABASE_URL=sqlite:other.db\n");
      assert.match(await paste("sudo lambdaiot-discovery announce"), /Simulated device 1/);
      assert.match(await paste("discovery backup /var", "backup"), /Wrote 1 device/);
      await ours("backup here.db");
      await system.must("test -s /tmp/here.db");
      assert.deepEqual([await strangers(), existsSync(`${source.path}/other.db`)], ["", false]);
      const plain = await system.run("cd /; sudo -u nobody lambdaiot-discovery devices");
      assert.equal(plain.code, 1, plain.output);
      assert.match(plain.stderr, /use sudo/);
      const inClone = await system.run("cd /clone; dist/lambdaiot-discovery.js set x --name y");
      assert.match(inClone.stderr, /a service is installed.*use sudo/);
    });

    await t.step("the timer is on, and its backup works with nobody logged in", async () => {
      await system.must("rm /var/backups/discovery.db");
      await paste("backup.timer", "backup");
      await system.must(
        "systemctl start lambdaiot-discovery-backup; test -s /var/backups/discovery.db",
      );
      await system.must("cmp /var/backups/discovery.db /var/backups/discovery-$(date +%a).db");
      assert.match(await system.must("systemctl list-timers"), /03:30.*lambdaiot-discovery-backup/);
      assert.equal(await strangers(), "");
    });

    await t.step(
      "the manual's lines bring in a trial's devices, and put the backup back",
      async () => {
        await system.must("cd /clone; mkdir data; cp /var/backups/discovery.db data/");
        await system.must(
          `cd /clone; DATABASE_URL=sqlite:data/discovery.db dist/lambdaiot-discovery.js set Porch --name Trial`,
        );
        for (const [page, name] of [["deployment", /Trial/], ["backup", /Porch/]]) {
          await paste("discovery restore", page);
          await ready();
          assert.match(await ours("devices"), name);
          assert.equal(await strangers(), "");
        }
      },
    );

    await t.step("doctor finds a full disk", async () => {
      await system.must("mkdir /small; mount -t tmpfs -o size=1m small /small");
      const { stdout } = await system.run(
        "sudo DATABASE_URL=sqlite:/small/x.db lambdaiot-discovery doctor",
      );
      assert.match(stdout, /FIX +database .*only 1 MiB free/);
    });

    await t.step("doctor judges a secret file and a port as the service's user would", async () => {
      const settings = "/etc/lambdaiot-discovery.env";
      const doctor = async () => (await system.run("sudo lambdaiot-discovery doctor")).stdout;
      await system.must(`cp -p ${settings} /root/kept; (umask 077; echo secret > /etc/token)
        printf 'HTTP_TOKEN_FILE=/etc/token\\nHTTP_LISTEN=0.0.0.0:80\\n' >> ${settings}`);
      const findings = await doctor();
      assert.match(findings, /FIX +page .*below 1024/);
      const [, cure] = /FIX +settings +HTTP_TOKEN_FILE: .*(sudo install .*)/.exec(findings);
      await system.must("systemctl restart lambdaiot-discovery");
      await until(async () => (await log()).includes(cure));
      await system.must(`${cure.replace("FILE", "/etc/token")}; cp -p /root/kept ${settings}
        echo HTTP_TOKEN_FILE=${STATE}/token >> ${settings}; systemctl restart lambdaiot-discovery`);
      await ready();
      assert.doesNotMatch(await doctor(), /FIX/);
      assert.notEqual((await system.run(`sudo -u nobody cat ${STATE}/token`)).code, 0);
      await system.must(`cp -p /root/kept ${settings}; rm ${STATE}/token`);
    });

    await t.step("an upgrade and a reboot keep the registry", async () => {
      await paste("discovery backup", "upgrading");
      await paste("/etc/systemd/system/");
      await paste("daemon-reload", "upgrading");
      await ready();
      await system[Symbol.asyncDispose]();
      system = await boot(root.path, ...mounts);
      await ready();
      assert.equal(JSON.parse(await ours("devices Porch --json")).id, idOf(1));
    });

    await t.step("it stops cleanly, and can open what the command makes meanwhile", async () => {
      await system.must("systemctl stop lambdaiot-discovery");
      const ending = await system.must(
        "systemctl show -p Result,ExecMainStatus lambdaiot-discovery",
      );
      assert.equal(ending, "Result=success\nExecMainStatus=0\n");
      await ours("set Porch --location Outside");
      await system.must(`rm -r ${STATE}/data`);
      await ours("restore /var/backups/discovery.db --yes");
      assert.equal(await strangers(), "");
      await system.must("systemctl start lambdaiot-discovery");
      await ready();
      assert.match(await ours("announce") + await ours("devices"), /Porch/);
    });

    await t.step("the command reads a settings file as systemd does", async () => {
      const text = [
        ...["T1=a # b", "  T2 = ' a\\n$b '  ", 'T3="a\\"b\\\\c\\d\\$" x', "T4=a\\ b\\\\\\", "c"],
        ...["#T5=no", ";T6=no", "export T7=no", "T8=${T1}'q'\r", 'T9="two', 'lines"', "T1x="],
      ].join("\n");
      source.write("file", text);
      const unit =
        "systemd-run -q --wait -p EnvironmentFile=/clone/file -p StandardOutput=file:/clone/seen";
      await system.must(`${unit} env -0`);
      const seen = Deno.readTextFileSync(`${source.path}/seen`).split("\0")
        .filter((entry) => /^T\d/.test(entry)).map((entry) => entry.split("="));
      assert.deepEqual(parseSystemdFile(text), Object.fromEntries(seen));
    });

    await t.step("uninstalling leaves nothing behind", async () => {
      await paste("disable --now");
      const left = await system.must(
        "find /etc /usr/local /var/lib /var/cache -name '*lambdaiot*' ! -name 'stamp-*'",
      );
      assert.equal(left, "");
      await until(async () =>
        (await system.run("systemctl is-active lambdaiot-discovery")).code !== 0
      );
    });
  } finally {
    await system[Symbol.asyncDispose]();
  }
});
