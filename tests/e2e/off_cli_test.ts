/** Off-times as an operator meets them: in the commands, the routes and the page. */
import assert from "node:assert/strict";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";

/** From an hour ago to two hours on, in the zone of the test's worker. */
function aroundNow(): string {
  const at = (hours: number) =>
    Temporal.Now.plainTimeISO("Asia/Kolkata").add({ hours }).toString().slice(0, 5);
  return `${at(-1)}-${at(2)}`;
}

Deno.test("a workshop that is off is no trouble anywhere, and is not forgotten", async () => {
  await using worker = await Worker.start({
    LOST_AFTER: "2s",
    TZ: "Asia/Kolkata",
    HTTP_ADMIN_TOKEN: "t",
  });
  await publish(worker.brokerUrl, [1, 2].map((n) => device(n, { location: "Workshop" })));
  for (const n of [1, 2]) await worker.device(idOf(n), "lost");
  assert.match((await worker.cli("doctor")).stdout, /FIX +devices +no device is heard/);

  const off = aroundNow();
  const set = await worker.cli("set", "--at", "workshop", "--off", off, "--yes");
  assert.match(
    set.stdout,
    /lost, expected[^]*Next off: \w+ \d\d:\d\d to \w+ \d\d:\d\d, Asia\/(Kolkata|Calcutta)/,
  );
  assert.partialDeepStrictEqual(await worker.device(idOf(1)), { status: "lost", expected: true });
  assert.equal(await worker.metric("lambdaiot_expected_losses"), 2);
  assert.equal((await worker.get("/locations")).json.locations[0].expected, 2);
  assert.match(
    (await worker.get("/devices?status=expected&format=csv")).text,
    new RegExp(`"${off} Asia/\\w+",true`),
  );
  assert.match((await worker.get("/")).text, /<title>Devices[^]*lost, as expected/);
  assert.match((await worker.get(`/?device=${idOf(1)}`)).text, /Next off: /);
  assert.match((await worker.cli("doctor")).stdout, /ok +devices/);

  const spared = await worker.cli("forget", "--unseen-for", "1s", "--yes");
  assert.match(spared.stderr + spared.stdout, /2 device\(s\) are left out[^]*Forgot 0/);
  const asked = await worker.cli("forget", "--unseen-for", "1s", "--status", "expected");
  assert.match(asked.stdout, /forget these 2/);

  const patch = (body: object) =>
    worker.get(`/devices/${idOf(1)}`, {
      method: "PATCH",
      body: JSON.stringify(body),
      headers: { authorization: "Bearer t", "content-type": "application/json" },
    });
  const refused = await patch({ name: "Saw", off: "nights" });
  assert.match(`${refused.status} ${refused.json.error}`, /^400 off: expected .*18:00-07:00/);
  assert.partialDeepStrictEqual((await patch({ off: null })).json, {
    off: null,
    expected: false,
    pinned: [],
  });
  assert.match((await worker.get("/")).text, /<title>\(1 lost\)/);

  const long = await worker.cli("set", idOf(2), "--lost-after", "25h");
  assert.match(long.stderr, /An off-time of 3h excuses nothing/);
  for (const TZ of ["UTC+2", "/usr/share/zoneinfo/Europe/Berlin", "CET-1CEST,M3.5.0,M10.5.0/3"]) {
    worker.env.TZ = TZ;
    const { code, stderr } = await worker.cli("set", idOf(2), "--off", "Sat");
    assert.match(`${code} ${stderr}`, /^2 [^]*a time zone as the last word/);
  }
});
