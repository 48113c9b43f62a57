import assert from "node:assert/strict";
import { deviceId } from "../../src/protocol/ids.ts";
import { memoryStore } from "../../src/stores/memory.ts";
import { announce } from "../support/announce.ts";

Deno.test("a device that announces itself is in the registry", async () => {
  const store = memoryStore();
  const mac_address = "aa:bb:cc:dd:ee:ff";
  const device = { id: deviceId(mac_address), name: "Cold store", status_id: 1 };

  assert.deepEqual(await announce(store, { mac_address, device, sensors: [], actors: [] }), []);

  const [{ details, presence }] = await store.devices({});
  assert.deepEqual([details.name, presence?.mac_address], ["Cold store", mac_address]);
});
