/** Behind a real nginx. */
import assert from "node:assert/strict";
import { device, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { Child, freePort, untilListening } from "../support/process.js";
import { read } from "../support/shipping.js";
import { Worker } from "../support/worker.js";

const [, DOCUMENTED] = /```nginx\n([^]*?)```/.exec(read("docs/deployment.md"));

async function nginx(worker, location) {
  const port = freePort();
  const { path } = worker.dir;
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) =>
    `${name}_temp_path ${path};`
  );
  const config = worker.dir.write(
    `${port}.conf`,
    `daemon off; master_process off; pid ${path}/${port}.pid; events {}
    http { access_log off; ${folders.join(" ")}
      server { listen 127.0.0.1:${port}; ${
      location.replace("http://127.0.0.1:8090", worker.url)
    } } }`,
  );
  const child = new Child(["nginx", "-e", "stderr", "-c", config]);
  await untilListening(port, child);
  const origin = `http://127.0.0.1:${port}`;
  child.ask = async (path, { headers, ...init } = {}) => {
    const response = await fetch(`${origin}/discovery${path}`, {
      ...init,
      headers: { origin, ...headers },
      redirect: "manual",
    });
    return { status: response.status, text: await response.text() };
  };
  return child;
}

Deno.test("the manual's nginx lines guard the views, and let the forms work", async () => {
  await using worker = await Worker.start({ HTTP_ADMIN_TOKEN: "admin" });
  await publish(worker.brokerUrl, [device(1)]);
  const headers = { authorization: "Bearer admin" };
  const save = { method: "POST", body: "name=Mine", headers };
  {
    await using proxy = await nginx(worker, DOCUMENTED);
    assert.equal((await proxy.ask("/devices")).status, 401);
    assert.doesNotMatch((await proxy.ask("/", { headers })).text, /HTTP_TOKEN/);
    assert.equal((await proxy.ask(`/?device=${idOf(1)}`, save)).status, 303);
    assert.equal((await worker.device(idOf(1))).name, "Mine");
  }
  await using usual = await nginx(worker, DOCUMENTED.replace("$http_host", "$host"));
  const { status, text } = await usual.ask(`/?device=${idOf(1)}`, save);
  assert.equal(status, 403);
  assert.ok(text.includes("Host $http_host"));
});

Deno.test("with any token set, a proxy that adds no header shows nothing without one", async () => {
  await using worker = await Worker.start({ HTTP_ADMIN_TOKEN: "admin" });
  await using proxy = await nginx(
    worker,
    "location /discovery/ { proxy_pass http://127.0.0.1:8090/; }",
  );
  for (const path of ["/", "/devices", "/rejections"]) {
    assert.equal((await proxy.ask(path)).status, 401, path);
    assert.equal(
      (await proxy.ask(path, { headers: { authorization: "Bearer admin" } })).status,
      200,
    );
  }
});

Deno.test("with no token set, a request with a proxy's header is told to set one", async () => {
  await using worker = await Worker.start();
  await using proxy = await nginx(worker, DOCUMENTED);
  assert.match((await proxy.ask("/devices")).text, /set HTTP_TOKEN.*through a proxy/);
  for (const name of ["Forwarded", "X-Forwarded-Proto", "X-Real-IP", "Via"]) {
    assert.equal((await worker.get("/devices", { headers: { [name]: "x" } })).status, 403, name);
  }
  assert.equal((await worker.get("/devices")).status, 200);
});
