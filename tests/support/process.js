/** Child processes and temporary folders that clean up after themselves. */
import { fileURLToPath } from "node:url";
import { until } from "./wait.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url)).replace(/\/$/, "");

export function tempDir() {
  const path = Deno.makeTempDirSync({ prefix: "discovery-test-" });
  // Servers that drop root must still get in.
  Deno.chmodSync(path, 0o755);
  return {
    path,
    write(name, content) {
      const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
      Deno.writeFileSync(`${path}/${name}`, bytes);
      return `${path}/${name}`;
    },
    [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }),
  };
}

const PORTS = 10_000;
const reservations = [];

/**
 * Below the range of outgoing connections, so that it stays free while its server restarts. Test
 * files run side by side, so each port is reserved by listening on a twin of it.
 */
export function freePort() {
  for (;;) {
    const port = 12_000 + Math.floor(Math.random() * PORTS);
    try {
      reservations.push(Deno.listen({ hostname: "127.0.0.1", port: port + PORTS }));
      Deno.listen({ hostname: "127.0.0.1", port }).close();
      return port;
    } catch (error) {
      if (!(error instanceof Deno.errors.AddrInUse)) throw error;
    }
  }
}

export function untilListening(port, child) {
  const connects = () =>
    Deno.connect({ hostname: "127.0.0.1", port }).then((c) => c.close() ?? true);
  return until(connects, () => `a server on port ${port}:\n${child.output}`);
}

/** Only what a program needs to run: the developer's own settings must not reach it. */
const INHERITED = Object.fromEntries(
  Object.entries(Deno.env.toObject())
    .filter(([name]) =>
      /^(HOME|TMPDIR|XDG_CACHE_HOME|DENO_(DIR|CERT|TLS_CA_STORE)|NPM_CONFIG_REGISTRY|NODE_EXTRA_CA_CERTS|HTTPS_PROXY)$/
        .test(name)
    ),
);

export class Child {
  stdout = "";
  stderr = "";
  code;

  /** Throws if the program is missing: a test never skips for that. */
  constructor([command, ...args], { env, input, ...options } = {}) {
    const PATH = `${Deno.env.get("PATH")}:/usr/sbin`;
    this.process = new Deno.Command(command, {
      args,
      clearEnv: true,
      env: { ...INHERITED, PATH, NO_COLOR: "1", DENO_NO_UPDATE_CHECK: "1", ...env },
      stdin: input === undefined ? "null" : "piped",
      stdout: "piped",
      stderr: "piped",
      ...options,
    }).spawn();
    if (input !== undefined) new Blob([input]).stream().pipeTo(this.process.stdin).catch(() => {});
    const collect = async (name) => {
      for await (const text of this.process[name].pipeThrough(new TextDecoderStream())) {
        this[name] += text;
        this.onOutput?.(text);
      }
    };
    this.exited = Promise.all([this.process.status, collect("stdout"), collect("stderr")])
      .then(([{ code }]) => this.code = code);
  }

  get output() {
    return this.stdout + this.stderr;
  }

  signal(name) {
    try {
      this.process.kill(name);
    } catch {
      // It has exited already.
    }
  }

  stop(signal = "SIGTERM") {
    this.signal(signal);
    return this.exited;
  }

  [Symbol.asyncDispose]() {
    return this.stop("SIGKILL");
  }
}

/** Runs to the end and gives `{ code, stdout, stderr, output }`. */
export async function run(command, options) {
  const child = new Child(command, options);
  const timer = setTimeout(() => child.signal("SIGKILL"), 180_000);
  await child.exited;
  clearTimeout(timer);
  return child;
}

/** As {@link run}, but a failure throws. Gives standard output. */
export async function must(command, options) {
  const { code, stdout, output } = await run(command, options);
  if (code !== 0) throw new Error(`${command.join(" ")} exited with ${code}:\n${output}`);
  return stdout;
}

/** Fetches pinned packages: from the cache if they are there, and again if the download stalls. */
export function npm(args, options) {
  const patience = ["--prefer-offline", "--fetch-timeout=30000", "--fetch-retry-maxtimeout=10000"];
  return must(["npm", "--silent", "--no-audit", ...patience, ...args], options);
}

/** The options that run a child as `user`, or none when we are not root and cannot. */
export async function asUser(user) {
  if (Deno.uid() !== 0) return {};
  const id = async (flag) => Number(await must(["id", flag, user]));
  return { uid: await id("-u"), gid: await id("-g") };
}

/** A number from a file under /proc/PID, such as VmHWM in `status`. */
export async function procField(pid, file, field) {
  const text = await must(["cat", `/proc/${pid}/${file}`]);
  return Number(new RegExp(`^${field}:\\s*(\\d+)`, "m").exec(text)[1]);
}

/** The environment in which a program's wall clock is set off by what the file `clock` says. */
export async function fakeClock(dir, offset = "+0") {
  const files = (await must(["dpkg", "-L", "libfaketime"])).split("\n");
  return {
    LD_PRELOAD: files.find((file) => file.endsWith("/libfaketimeMT.so.1")),
    FAKETIME_TIMESTAMP_FILE: dir.write("clock", offset),
    FAKETIME_NO_CACHE: "1",
    FAKETIME_DONT_FAKE_MONOTONIC: "1",
  };
}

export const filesIn = (dir) => [...Deno.readDirSync(dir.path)].map(({ name }) => name).sort();
