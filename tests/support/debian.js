/** A small Debian with systemd and Deno, made from this machine's own package sources. Needs root. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { Child, must, run, tempDir } from "./process.js";
import { until } from "./wait.js";

export async function debianRoot() {
  assert.equal(Deno.uid(), 0, "these tests need root");
  const dir = tempDir();
  const sources = ["/etc/apt/sources.list.d/debian.sources", "/etc/apt/sources.list"];
  const packages = "--include=systemd,systemd-sysv,dbus,sudo";
  const retry = "--aptopt=Acquire::Retries 3";
  const command = ["mmdebstrap", "--variant=minbase", packages, retry, "bookworm", dir.path];
  await must([...command, sources.find((file) => existsSync(file))]);
  await must(["install", Deno.execPath(), `${dir.path}/usr/local/bin/deno`]);
  return dir;
}

/** Boots it with a network of its own, which has only loopback. */
export async function boot(root, ...options) {
  const alone = ["--register=no", "--keep-unit", "--private-network", "--console=pipe"];
  const machine = new Child(["systemd-nspawn", ...alone, ...options, "-b", "-D", root]);
  const init = async () =>
    (await must(["pgrep", "-x", "systemd", "-P", `${machine.process.pid}`])).trim();
  const pid = await until(init, () => machine.output);
  const inside = (script) => ["nsenter", "-t", pid, "-a", "/bin/bash", "-ec", script];
  const env = { PATH: "/usr/local/bin:/usr/bin:/usr/sbin" };
  const system = {
    must: (script) => must(inside(script), { env }),
    run: (script) => run(inside(script), { env }),
    [Symbol.asyncDispose]: () => machine.stop("SIGTERM"),
  };
  await until(async () =>
    /running|degraded/.test((await system.run("systemctl is-system-running")).stdout)
  );
  return system;
}
