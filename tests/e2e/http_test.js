import assert from "node:assert/strict";
import { get } from "node:http";
import { parseConfig } from "../../src/config/config.ts";
import { createApp } from "../../src/http/app.ts";
import { device, fleet, idOf, range } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { Worker } from "../support/worker.js";

const OPEN = ["/healthz", "/readyz", "/metrics"];
const VIEWS = [
  "/",
  "/devices",
  `/devices/${idOf(1)}`,
  `/devices/${idOf(1)}/history`,
  "/rejections",
];

/** Through node:http, because fetch will not send another Host. */
function statuses(worker, paths, headers) {
  const status = (path) =>
    new Promise((resolve, reject) => {
      get(worker.url + path, { headers }, (r) => resolve(r.resume().statusCode)).on(
        "error",
        reject,
      );
    });
  return Promise.all(paths.map(status)).then((all) => [...new Set(all)]);
}

Deno.test("the views answer in the documented shapes", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [...fleet(5), { ...device(2), actors: [] }, "{"]);

  const { first_seen, last_seen, ...rest } =
    (await worker.get(`/devices/${idOf(1).toUpperCase()}`)).json;
  const { device: details, ...lists } = device(1);
  assert.deepEqual(rest, {
    ...details,
    ...lists,
    status: "ok",
    problems: [],
    pinned: [],
    lost_after_seconds: null,
    lost_after_from: "setting",
    overdue: false,
    unwatched: true,
    muted_until: null,
    unsteady: false,
    off: null,
    expected: false,
    seen_while_away: false,
    announced: {},
  });
  assert.deepEqual([new Date(first_seen).toISOString(), last_seen], [first_seen, first_seen]);

  const pages = [];
  for (let after = ""; after !== null;) {
    const { devices, next } = (await worker.get(`/devices?limit=2&after=${after}`)).json;
    pages.push(devices.map(({ id }) => id));
    after = next;
  }
  assert.deepEqual([pages.length, pages.flat()], [3, range(5).map(idOf).sort()]);
  const found = async (query) =>
    (await worker.get(`/devices?${query}`)).json.devices.map((d) => d.id);
  assert.deepEqual(await found("q=02-00-00-00-00-04&status=ok"), [idOf(4)]);
  assert.deepEqual(await found("q=ATTIC&status=ok"), [idOf(3)]);
  assert.deepEqual(await found("status=lost"), []);

  const { history } = (await worker.get(`/devices/${idOf(2)}/history`)).json;
  assert.deepEqual(history.map(({ type }) => type), ["updated", "created"]);
  assert.deepEqual(history[0].changes.map(({ old }) => old.name).sort(), ["Fan", "Heater"]);
  const [{ time, reasons, ...rejection }] = (await worker.get("/rejections")).json.rejections;
  assert.deepEqual(rejection, {
    mac_address: null,
    mended: false,
    payload_bytes: 1,
    payload_start: "{",
    count: 1,
  });
  assert.match(`${time} ${reasons}`, /Z payload: .*truncated/);
});

Deno.test("bad requests get 400, 404 and 405", async () => {
  await using worker = await Worker.start();
  const queries = [
    "limit=0",
    "limit=x",
    "status=gone",
    "after=1",
    "problems=1",
    "sort=id",
    `sort=name&after=${idOf(1)}`,
    `sort=last_seen&after=${idOf(1)}.eA`,
  ].map((q) => `/devices?${q}`);
  assert.deepEqual(await statuses(worker, queries), [400]);
  const missing = [`/devices/${idOf(1)}`, "/devices/x", "/devices/%ff/history", "/x", "/?device=x"];
  assert.deepEqual(await statuses(worker, missing), [404]);
  const post = await worker.get("/devices", { method: "POST" });
  assert.deepEqual([post.status, post.headers.get("allow")], [405, "GET, HEAD"]);
  const head = await worker.get("/devices", { method: "HEAD" });
  assert.deepEqual([head.status, head.text], [200, ""]);
});

Deno.test("with no token the views need a loopback Host", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [device(1)]);
  for (const host of ["localhost:1", "[::1]:1", "127.0.0.1"]) {
    assert.deepEqual(await statuses(worker, VIEWS, { host }), [200]);
  }
  for (const host of ["example.invalid", "127.0.0.1.example.invalid"]) {
    assert.deepEqual(await statuses(worker, VIEWS, { host }), [403]);
    assert.deepEqual(await statuses(worker, OPEN, { host }), [200]);
  }
});

Deno.test("with no token a listener beyond loopback serves no view", async () => {
  const config = parseConfig({ HTTP_LISTEN: "0.0.0.0:8090" }, "host");
  for (const path of VIEWS) {
    const response = await createApp({ config }).request(path, { headers: { host: "localhost" } });
    assert.equal(response.status, 403);
    assert.match(await response.text(), /HTTP_TOKEN/);
  }
});

Deno.test("a token guards the views, as bearer token or basic password", async () => {
  await using worker = await Worker.start({ HTTP_TOKEN: "s3:cret" });
  await publish(worker.brokerUrl, [device(1)]);
  assert.deepEqual(await statuses(worker, OPEN), [200]);
  for (const authorization of ["", "Bearer s3", "Basic !", `Basic ${btoa("s3:cret")}`]) {
    assert.deepEqual(await statuses(worker, VIEWS, { authorization }), [401]);
  }
  for (const authorization of ["bearer s3:cret", `Basic ${btoa("any:s3:cret")}`]) {
    assert.deepEqual(await statuses(worker, VIEWS, { authorization, host: "pi.invalid" }), [200]);
  }
});
