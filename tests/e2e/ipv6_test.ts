import assert from "node:assert/strict";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { freePort } from "../support/process.js";
import { Worker } from "../support/worker.js";

Deno.test("a listener on [::] serves IPv6 and IPv4", async () => {
  const [mqtt, http] = [freePort(), freePort()];
  await using worker = await Worker.start({
    MQTT_LISTEN: `[::]:${mqtt}`,
    MQTT_USERNAME: "device",
    MQTT_PASSWORD: "a password",
    HTTP_LISTEN: `[::]:${http}`,
    HTTP_ADMIN_TOKEN: "a token",
  });
  for (const [number, host] of [[1, "[::1]"], [2, "127.0.0.1"]] as const) {
    const login = { username: "device", password: "a password" };
    await publish(`mqtt://${host}:${mqtt}`, [device(number)], login);
    worker.url = `http://${host}:${http}`;
    assert.equal((await worker.device(idOf(number))).name, `Simulated device ${number}`);
  }
});
