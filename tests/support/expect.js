import assert from "node:assert/strict";
import { contents, everything, idOf, namesIn, range, sorted, version } from "./devices.js";
import { heartbeats } from "./heartbeats.js";
import { storeAt } from "./stores.js";

/** The database holds exactly these announcements. */
export async function assertHolds(url, announcements) {
  await using store = await storeAt(url);
  assert.deepEqual(await contents(store), sorted(announcements));
}

/** Versions 1 to `versions` of each of `devices` devices, a round of each version after another. */
export function rounds(devices, versions) {
  return range(versions).flatMap((n) => range(devices).map((number) => version(number, n)));
}

/** Every device of {@link rounds} is at its last version, and got there through all, in order. */
export async function assertRounds(url, devices, versions) {
  await assertHolds(url, range(devices).map((number) => version(number, versions)));
  await using store = await storeAt(url);
  const paths = new Set((await everything(store)).map(({ history }) => namesIn(history).join()));
  assert.deepEqual([...paths], [range(versions).map((n) => `v${n}`).join()]);
}

let markers = 0;

/** Publishes a bad message and waits for its rejection: all before it has then been settled. */
export async function drained(worker, send) {
  const marker = `marker-${++markers}`;
  await send([{ mac_address: marker }]);
  await worker.until(async () => (await worker.get("/rejections")).text.includes(`${marker}\\"`));
}

/** The worker stores three devices, finds the one that then dies, and blames no other. */
export async function assertWatches(worker, url = worker.brokerUrl) {
  await using beating = await heartbeats(url, range(3));
  for (const n of range(3)) await worker.device(idOf(n), "ok");
  beating.alive.delete(1);
  await worker.device(idOf(1), "lost");
  assert.deepEqual(await everLost(worker), [idOf(1)]);
}

export async function everLost(worker) {
  const { history } = (await worker.get("/history?type=lost&limit=1000")).json;
  return history.map(({ device_id }) => device_id);
}
