/** Brokers other than Mosquitto, on loopback. Each has a `url` with any login that it needs. */
import { Child, freePort, must, tempDir, untilListening } from "./process.js";
import { until } from "./wait.js";

class Broker {
  dir = tempDir();
  port = freePort();

  async [Symbol.asyncDispose]() {
    await this.child.stop("SIGKILL");
    this.dir[Symbol.dispose]();
  }
}

/** Resends after two seconds, not its usual thirty. */
export class Nats extends Broker {
  url = `mqtt://127.0.0.1:${this.port}`;

  static async start(resendAfter = "2s") {
    const broker = new Nats();
    const config = broker.dir.write(
      "nats.conf",
      `server_name: test\nlisten: "127.0.0.1:${freePort()}"\nmax_payload: 8MB\n` +
        `jetstream { store_dir: "${broker.dir.path}" }\n` +
        `mqtt { listen: "127.0.0.1:${broker.port}", ack_wait: "${resendAfter}" }\n`,
    );
    broker.child = new Child(["nats-server", "-c", config]);
    await untilListening(broker.port, broker.child);
    return broker;
  }
}

export class Ejabberd extends Broker {
  url = `mqtt://user%40localhost:pw@127.0.0.1:${this.port}`;

  static async start() {
    const broker = new Ejabberd();
    const { path } = broker.dir;
    const files = (await must(["dpkg", "-L", "ejabberd"])).split("\n");
    const env = {
      ERL_LIBS: files.find((file) => /\/ejabberd-[^/]*\/ebin$/.test(file)).replace(
        /\/ejabberd-.*/,
        "",
      ),
      EJABBERD_LOG_PATH: `${path}/log`,
      EJABBERD_CONFIG_PATH: broker.dir.write(
        "ejabberd.yml",
        "hosts: [localhost]\nacme: {auto: false}\nmodules: {mod_mqtt: {}}\n" +
          `listen: [{port: ${broker.port}, ip: 127.0.0.1, module: mod_mqtt}]\n`,
      ),
    };
    const register =
      'ejabberd_auth:try_register(<<"user">>, <<"localhost">>, <<"pw">>), io:format("REGISTERED~n")';
    const command = [
      "erl",
      "+sbwt",
      "none",
      "-noinput",
      "-mnesia",
      "dir",
      `"${path}/db"`,
      "-s",
      "ejabberd",
      "-eval",
      register,
    ];
    broker.child = new Child(command, { env, cwd: path });
    await until(() => broker.child.output.includes("REGISTERED"), () => broker.child.output);
    await untilListening(broker.port, broker.child);
    return broker;
  }
}
