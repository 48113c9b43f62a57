/** What the embedded broker has acknowledged is on disk, and does no harm when it is taken in. */
import assert from "node:assert/strict";
import { fleet, idOf, namesIn, range, sorted, version } from "../support/devices.js";
import { payloadOf, publish } from "../support/mqtt.js";
import { systemClock } from "../../src/lib/clock.ts";
import { spoolFor } from "../../src/stores/files/spool.ts";
import { filesIn, tempDir } from "../support/process.js";
import { Worker } from "../support/worker.js";
import { lock, stored } from "../support/worker_file.js";

const spoolsIn = (path) => filesIn({ path }).filter((name) => name.includes("unstored"));
const spoolsOf = (worker) => spoolsIn(`${worker.dir.path}/data`);

/** As an earlier run would have left them. Each is a message and its date. */
function leave(worker, entries) {
  const lines = entries.map(([message, date]) => {
    const payload = payloadOf(message);
    return JSON.stringify({ date, size: payload.length, payload: payload.toBase64() });
  });
  Deno.writeTextFileSync(`${worker.file}-unstored-1`, lines.join("\n"));
}

Deno.test("what was acknowledged outlasts two kills, and a record that is cut short", async () => {
  await using worker = await Worker.start();
  {
    using _locked = lock(worker);
    await publish(worker.brokerUrl, [...fleet(20), version(30, 1)]);
    await worker.child.stop("SIGKILL");
    const path = `${worker.dir.path}/data/${spoolsOf(worker)}`;
    assert.equal(Deno.statSync(path).mode & 0o777, 0o600);
    Deno.writeTextFileSync(path, '\n{"date":1,"size":9,"payl', { append: true });
    await worker.spawn().logged(/embedded broker at/);
    await publish(worker.brokerUrl, [version(30, 2)]);
    await worker.child.stop("SIGKILL");
  }
  await worker.spawn().until(() => spoolsOf(worker).length === 0);
  assert.deepEqual(await stored(worker), sorted([...fleet(20), version(30, 2)]));
  assert.deepEqual(namesIn((await worker.get(`/devices/${idOf(30)}/history`)).json.history), [
    "v1",
    "v2",
  ]);
  assert.equal(await worker.count("rejected"), 0);
});

Deno.test("an old message from the file undoes nothing newer, and revives nobody", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "2s" });
  await publish(worker.brokerUrl, [version(1, 2), version(2, 1), version(3, 1)]);
  for (const n of range(3)) await worker.device(idOf(n), "lost");
  const heard = Date.parse((await worker.device(idOf(1))).last_seen);
  await worker.child.stop();
  // The third is from before the clock went back by a day.
  const dates = [heard - 5000, heard + 300, heard + 86_400_000];
  leave(worker, [version(1, 1), version(2, 2), version(3, 2)].map((one, i) => [one, dates[i]]));
  await worker.until(() => Date.now() > heard + 2400);
  await worker.spawn().until(() => spoolsOf(worker).length === 0);
  const devices = await Promise.all(range(3).map((n) => worker.device(idOf(n))));
  assert.deepEqual(
    devices.map(({ name, status, last_seen }) => [name, status, Date.parse(last_seen)]),
    [["v2", "lost", heard], ["v2", "lost", dates[1]], ["v2", "lost", dates[2]]],
  );
  assert.deepEqual(worker.lines(/recovered/), []);
});

Deno.test("the file stays small behind one message that waits, and two workers keep theirs apart", () => {
  using dir = tempDir();
  const open = () => spoolFor({ kind: "sqlite", path: `${dir.path}/a.db` }, systemClock);
  const message = (size) => ({
    payload: new Uint8Array(size),
    size,
    receivedAt: systemClock.monotonic(),
  });
  const [first, second] = [open(), open()];
  const waiting = message(7);
  for (const _ of range(100)) first.keep(new Set([waiting, message(250_000)]));
  const [name, ...more] = spoolsIn(dir.path);
  const text = Deno.readTextFileSync(`${dir.path}/${name}`);
  assert.deepEqual([more, text.length < 13e6, text.includes('"size":7,')], [[], true, true]);

  assert.deepEqual([...second.takeOver()], []);
  second.keep(new Set([message(1)]));
  first.tidy(new Set([waiting]));
  assert.equal(spoolsIn(dir.path).length, 2);
  for (const spool of [first, second]) spool.tidy(new Set([message(1)]));
  assert.deepEqual(spoolsIn(dir.path), []);
});
