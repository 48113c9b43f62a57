/** A sheet and a replacement, beside workers that go on hearing the boards. */
import assert from "node:assert/strict";
import type { Page } from "playwright-core";
import { withPage } from "../support/browser.js";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { device, fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { receiver } from "../support/receiver.js";
import { Worker } from "../support/worker.js";

/** Publishes again and again, until the work is done. */
async function amidHeartbeats<T>(work: Promise<T>, beat: () => Promise<unknown>): Promise<T> {
  let isDone = false;
  work.finally(() => isDone = true).catch(() => {});
  while (!isDone) await beat();
  return await work;
}

for (const Kind of [SQLite, MariaDB, Postgres]) {
  const server = shared(Kind);

  Deno.test(`${Kind.name}: a sheet names a thousand boards, and the worker blames none`, async () => {
    await using worker = await Worker.start({
      DATABASE_URL: (await server.database()).url,
      LOST_AFTER: "10s",
    });
    const boards = fleet(1000);
    await publish(worker.brokerUrl, boards);
    const lines = boards.map(({ mac_address }, n) => `${mac_address};Pen ${n}`);
    const file = worker.dir.write(
      "boards.csv",
      ["MAC;Name", ...lines, "aabbccddeeff;Later"].join("\r\n"),
    );
    const listed = await worker.cli("set", "--from", file);
    assert.match(listed.stdout, /Simulated device 1 +Pen 0\n[^]*add --yes to change these 1000/);
    assert.match(listed.stderr, /row 1002 is skipped/);
    const set = () => worker.cli("set", "--from", file, "--yes");
    const done = await amidHeartbeats(set(), () => publish(worker.brokerUrl, boards));
    assert.deepEqual([done.code, done.stdout.split("\n").at(-2)], [0, "Changed 1000 device(s)"]);
    assert.equal((await set()).stdout, "Changed 0 device(s)\n");
    assert.equal((await worker.get("/devices?q=pen&limit=1000")).json.devices.length, 1000);
    assert.deepEqual([await worker.count("rejected"), worker.lines(/lost "|ERROR/)], [0, []]);
  });

  Deno.test(`${Kind.name}: a board is replaced while both announce themselves, and its loss ends`, async () => {
    using hook = receiver();
    const env = {
      DATABASE_URL: (await server.database()).url,
      NOTIFY_URL: hook.url,
      NOTIFY_EVERY: "1s",
    };
    await using worker = await Worker.start(env);
    await using second = Kind === SQLite ? undefined : await Worker.start(env);
    const pen = device(1, { name: "Pen 7" });
    await publish(worker.brokerUrl, [pen, ...fleet(2, 2)]);
    await worker.cli("set", "Pen 7", "--lost-after", "1s");
    await worker.until(() => hook.told().includes(`${idOf(1)} lost`));
    const missing = await worker.cli("replace", "Pen 7", "aa:bb:cc:dd:ee:ff");
    assert.match(`${missing.code} ${missing.stderr}`, /^1 .*has not announced itself/);

    const beat = (boards: object[]) => () =>
      Promise.all([worker, second ?? worker].map(({ brokerUrl }) => publish(brokerUrl, boards)));
    const first = await amidHeartbeats(
      worker.cli("replace", "Pen 7", device(2).mac_address),
      beat([device(2)]),
    );
    assert.match(
      first.stdout,
      new RegExp(`--reset name[^]*${pen.sensors[0].id}.*${device(2).sensors[0].id}`),
    );
    await worker.until(() => hook.told().includes(`${idOf(1)} disabled`));
    const next = await amidHeartbeats(
      worker.cli("replace", "Pen 7", idOf(3).slice(0, 8)),
      beat([pen, ...fleet(2, 2)]),
    );
    assert.equal(next.code, 0, next.stderr);
    await worker.until(() => hook.told().includes(`${idOf(3)} lost`));
    const lost = (await worker.get("/devices?status=lost")).json.devices;
    assert.deepEqual(lost.map(({ id, name }: Record<string, string>) => [id, name]), [[
      idOf(3),
      "Pen 7",
    ]]);
  });
}

Deno.test("the page of a lost device replaces it, and history shows a new MAC", async () => {
  await using worker = await Worker.start({ HTTP_ADMIN_TOKEN: "a" });
  for (const n of [1, 2, 3, 4]) await publish(worker.brokerUrl, [device(n)]);
  for (const n of [1, 2]) await worker.cli("set", idOf(n), "--lost-after", "1s");
  for (const n of [1, 2]) await worker.device(idOf(n), "lost");
  await publish(worker.brokerUrl, [{ ...device(2), mac_address: "aa:bb:cc:dd:ee:ff" }]);
  const swap = /recovered.*mac_address "02:00:00:00:00:02" → "aa:bb:cc:dd:ee:ff"/s;
  assert.match((await worker.cli("history", idOf(2))).stdout, swap);
  const options = {
    httpCredentials: { username: "", password: "a" },
    viewport: { width: 320, height: 720 },
  };
  await withPage(options, async (page: Page) => {
    await page.goto(`${worker.url}/?history=all`);
    assert.match(await page.locator("main").innerText(), swap);
    await page.goto(`${worker.url}/?device=${idOf(1)}`);
    assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 320);
    await page.getByLabel("Replace by").selectOption({ index: 1 });
    await Promise.all([
      page.waitForEvent("load"),
      page.getByRole("button", { name: "Replace" }).click(),
    ]);
    assert.match(
      await page.locator("main").innerText(),
      new RegExp(`${idOf(4)}[^]*is now "Simulated device 1"`),
    );
  });
});
