/** The product as its own process, with the flags that `deno task cli` ships. */
import flags from "../../deno.flags" with { type: "text" };
import { Child, freePort, ROOT, run, tempDir } from "./process.js";
import { until } from "./wait.js";

export const FLAGS = flags.trim().split(" ");
export const PROGRAM = [Deno.execPath(), "run", "--quiet", ...FLAGS, `${ROOT}/main.ts`];

/** Runs a command, away from any `.env` of the developer's. */
export async function cli(args, env = {}, options = {}) {
  using dir = tempDir();
  return await run([...PROGRAM, ...args], { env, cwd: dir.path, ...options });
}

/** Can be stopped and started again on the same ports and folder. */
export class Worker {
  /** @type {Child} */
  child;
  dir = tempDir();
  /** Where the registry is when DATABASE_URL is not set. */
  file = `${this.dir.path}/data/discovery.db`;
  fileUrl = `sqlite:${this.file}`;

  constructor(env = {}, { program = PROGRAM, ...options } = {}) {
    /** @type {Record<string, string>} */
    this.env = { HTTP_LISTEN: `127.0.0.1:${freePort()}`, ...env };
    if (!env.MQTT_URL) this.env.MQTT_LISTEN ??= `127.0.0.1:${freePort()}`;
    this.url = `http://127.0.0.1:${this.env.HTTP_LISTEN.split(":").at(-1)}`;
    this.brokerUrl = env.MQTT_URL ?? `mqtt://127.0.0.1:${this.env.MQTT_LISTEN.split(":").at(-1)}`;
    this.program = program;
    this.options = { cwd: this.dir.path, ...options };
    this.spawn();
  }

  /** Resolves once it is ready. */
  static async start(env, options) {
    const worker = new Worker(env, options);
    try {
      return await worker.ready();
    } catch (error) {
      await worker[Symbol.asyncDispose]();
      throw error;
    }
  }

  spawn() {
    this.child = new Child(this.program, { ...this.options, env: this.env });
    return this;
  }

  /** A command with this worker's settings. */
  cli(...args) {
    return run([...this.program, ...args], { ...this.options, env: this.env });
  }

  get log() {
    return this.child.output;
  }

  lines(pattern) {
    return this.log.split("\n").filter((line) => pattern.test(line));
  }

  async get(path, init) {
    const { HTTP_TOKEN, HTTP_ADMIN_TOKEN: token } = this.env;
    // A test of what is refused gives headers of its own.
    const login = token && !HTTP_TOKEN && { headers: { authorization: `Bearer ${token}` } };
    const response = await fetch(this.url + path, { ...login, ...init });
    const text = await response.text();
    const isJson = text && response.headers.get("content-type")?.includes("json");
    const { status, headers } = response;
    return { status, headers, text, json: isJson ? JSON.parse(text) : undefined };
  }

  async metric(name) {
    const line = (await this.get("/metrics")).text.split("\n").find((l) =>
      l.startsWith(`${name} `)
    );
    return Number(line?.split(" ")[1]);
  }

  count(outcome) {
    return this.metric(`lambdaiot_messages_total{outcome="${outcome}"}`);
  }

  /** As `until`, with the end of the log in the failure. */
  until(check) {
    return until(check, () => `${check}; the worker's log ends:\n${this.log.slice(-3000)}`);
  }

  async ready() {
    const { child } = this;
    await this.until(async () =>
      child.code !== undefined || (await this.get("/readyz")).status === 200
    );
    if (child.code !== undefined) throw new Error(`the worker exited:\n${this.log}`);
    return this;
  }

  down(part) {
    return this.until(async () => {
      const { status, json } = await this.get("/readyz");
      return status === 503 && json.down.join() === part;
    });
  }

  counted(outcome, count) {
    return this.until(async () => await this.count(outcome) >= count);
  }

  logged(pattern) {
    return this.until(() => this.lines(pattern)[0]);
  }

  /** Waits for the device to appear, or to have the given status. */
  device(id, status, init) {
    return this.until(async () => {
      const { json } = await this.get(`/devices/${id}`, init);
      return json.id && (status ?? json.status) === json.status && json;
    });
  }

  async [Symbol.asyncDispose]() {
    await this.child.stop("SIGKILL");
    this.dir[Symbol.dispose]();
  }
}
