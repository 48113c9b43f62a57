/** Starts that need a terminal, another user's rights, another hosts file or certificates. */
import assert from "node:assert/strict";
import { certificates } from "../support/certificates.js";
import { Child, freePort, must, run, tempDir } from "../support/process.js";
import { until } from "../support/wait.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const free = () => ({ HTTP_LISTEN: `${freePort()}`, MQTT_LISTEN: `${freePort()}` });

Deno.test("when its terminal closes, a worker stops cleanly and says why", async () => {
  using dir = tempDir();
  const log = () => Deno.readTextFileSync(`${dir.path}/log`);
  const command = ["script", "-qc", `exec ${PROGRAM.join(" ")} > log`, "/dev/null"];
  await using terminal = new Child(command, { cwd: dir.path, env: free(), stdin: "piped" });
  await until(() => log().includes("try: "));
  await terminal.stop("SIGKILL");
  await until(() => /the terminal has closed[^]*stopped/.test(log()), log);
});

Deno.test("doctor finds a port that this user may not take", async () => {
  using dir = tempDir();
  // In a network of its own, ports below 1024 are privileged whatever this machine has set.
  const ordinary = ["unshare", "-rn", "setpriv", "--bounding-set=-net_bind_service"];
  const env = { HTTP_LISTEN: "0.0.0.0:80", HTTP_TOKEN: "t" };
  const { stdout } = await run([...ordinary, ...PROGRAM, "doctor"], { env, cwd: dir.path });
  assert.match(stdout, /FIX +page +HTTP_LISTEN: .*below 1024/);
});

Deno.test("a listener whose name leads to loopback is named by doctor and by the worker", async () => {
  using dir = tempDir();
  const hosts = dir.write("hosts", "127.0.0.1 localhost\n127.0.1.1 gateway\n");
  const script = `mount --bind ${hosts} /etc/hosts && exec "$@"`;
  const program = ["unshare", "-rm", "sh", "-c", script, "sh", ...PROGRAM];
  const env = { MQTT_LISTEN: `gateway:${freePort()}`, MQTT_ALLOW_ANONYMOUS: "true" };
  const cause = /MQTT_LISTEN: .*gateway leads to 127.0.1.1.*0.0.0.0/;
  await using worker = await Worker.start(env, { program });
  await worker.logged(cause);
  for (const _ of ["running", "stopped"]) {
    assert.match((await worker.cli("doctor")).stdout, new RegExp(`FIX +LAN +${cause.source}`));
    await worker.child.stop();
  }
});

Deno.test("a client key that cannot be used is refused at the start, with the cause", async () => {
  using all = await certificates();
  using dir = tempDir();
  const { cert, key } = all.client;
  const encrypted = async (name, ...how) => {
    const path = `${dir.path}/${name}`;
    await must([
      "openssl",
      "pkey",
      ...how,
      "-in",
      key,
      "-aes256",
      "-passout",
      "pass:x",
      "-out",
      path,
    ]);
    return path;
  };
  for (
    const [MQTT_CERT_FILE, MQTT_KEY_FILE, cause] of [
      [cert, all.server.key, /MQTT_KEY_FILE: .*does not belong/],
      [cert, await encrypted("new"), /MQTT_KEY_FILE: .*passphrase.*openssl/],
      [cert, await encrypted("old", "-traditional"), /MQTT_KEY_FILE: .*passphrase/],
      [key, cert, /MQTT_CERT_FILE: holds no certificate/],
    ]
  ) {
    const env = { MQTT_URL: `mqtts://127.0.0.1:${freePort()}`, MQTT_CERT_FILE, MQTT_KEY_FILE };
    const { code, stderr } = await cli(["announce"], env);
    assert.match(stderr, cause);
    assert.equal(code, 2);
  }
});

Deno.test("a client key of any usual kind and form is taken", async () => {
  using dir = tempDir();
  const sh = (line) => must(["sh", "-ec", line], { cwd: dir.path });
  for (
    const makeKey of [
      "openssl genrsa -out key 2048",
      "openssl genrsa -traditional -out key 2048",
      "openssl ecparam -genkey -name prime256v1 -out key",
      "openssl ecparam -genkey -noout -name secp384r1 -out key",
      "openssl genpkey -algorithm ed25519 -out key",
    ]
  ) {
    await sh(`${makeKey}; openssl req -x509 -key key -subj /CN=me -text -out cert`);
    await sh("cat key cert > key-first; cat cert key > cert-first");
    for (
      const [cert, key] of [["cert", "key"], ["key-first", "key-first"], [
        "cert-first",
        "cert-first",
      ]]
    ) {
      const env = {
        MQTT_URL: `mqtts://127.0.0.1:${freePort()}`,
        MQTT_CERT_FILE: cert,
        MQTT_KEY_FILE: key,
      };
      const { stderr } = await cli(["announce"], env, { cwd: dir.path });
      assert.match(stderr, /ECONNREFUSED/, `${makeKey}, ${cert}: ${stderr}`);
    }
  }
});
