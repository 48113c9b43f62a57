import { Child, freePort, must, tempDir, untilListening } from "./process.js";

/** A private Mosquitto on loopback. With no settings it has the stock limits. */
export class Mosquitto {
  /** @type {Child} */
  child;
  dir = tempDir();
  port = freePort();
  url = `mqtt://127.0.0.1:${this.port}`;

  /** @param {string | ((broker: Mosquitto) => unknown)} settings A function if they need its folder. */
  static async start(settings = "") {
    const broker = new Mosquitto();
    broker.dir.write(
      "mosquitto.conf",
      `user root\nlistener ${broker.port} 127.0.0.1\nallow_anonymous true\n` +
        `${await settings.call?.(null, broker) ?? settings}\n`,
    );
    return await broker.start();
  }

  async start() {
    this.child = new Child(["mosquitto", "-c", `${this.dir.path}/mosquitto.conf`]);
    await untilListening(this.port, this.child);
    return this;
  }

  stop(signal) {
    return this.child.stop(signal);
  }

  /** Writes a password file and gives its path. */
  async passwords(users) {
    const file = this.dir.write("passwords", "");
    for (const pair of Object.entries(users)) await must(["mosquitto_passwd", "-b", file, ...pair]);
    return file;
  }

  async [Symbol.asyncDispose]() {
    await this.stop("SIGKILL");
    this.dir[Symbol.dispose]();
  }
}

export const UNLIMITED = "max_queued_messages 0";
