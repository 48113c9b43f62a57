/** Clients that would fill the embedded broker, stall it or end it, each beside a device. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { pause } from "../../src/lib/time.ts";
import { device, range } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { must, procField } from "../support/process.js";
import { RawClient } from "../support/raw_client.js";
import { packet, retainTopics, text } from "../support/traffic.js";
import { Worker } from "../support/worker.js";

const portOf = (worker) => Number(new URL(worker.brokerUrl).port);
const length = (value) => packet(0, Buffer.alloc(value)).subarray(1, 4);
const emptyProperties = (count) =>
  Buffer.concat([length(5 * count), ...Array(count).fill(Buffer.of(0x26, 0, 0, 0, 0))]);
const write = (client, bytes) => new Promise((resolve) => client.socket.write(bytes, resolve));
const ignore = () => {};

/** Each is given `open`, which makes a client that is not logged in yet, and `connect`. */
const CARELESS = {
  async "strangers with unfinished packets"({ open }) {
    const unfinished = packet(0x30, Buffer.alloc(1_000_000)).subarray(0, -1);
    await Promise.all(range(200).map(() => write(open(), unfinished)));
  },
  async "clients with unfinished packets"({ connect }) {
    const unfinished = packet(0x30, Buffer.alloc(1_000_000)).subarray(0, -1);
    for (const _ of range(200)) await write(await connect(), unfinished);
  },
  async "large wills"({ connect }) {
    for (const [count, values] of [[100, 16], [1500, 1]]) {
      const properties = { userProperties: { k: Array(values).fill("x".repeat(60_000)) } };
      const will = { topic: "will", payload: Buffer.alloc(60_000), properties };
      for (const _ of range(count)) await connect({ will }).catch(ignore);
    }
  },
  async "sessions that leave amid the retained messages"({ connect, port }) {
    await retainTopics(port, 40_000, 100);
    for (const _ of range(500)) {
      const properties = { sessionExpiryInterval: 3600, receiveMaximum: 5 };
      using client = await connect({ clean: false, properties });
      client.acknowledges = false;
      await client.subscribe("#", 1);
    }
  },
  async "empty properties"({ connect }) {
    for (const [count, properties] of [[12, 200_000], [200, 26_000]]) {
      const bytes = emptyProperties(properties);
      for (const n of range(count)) {
        using client = await connect();
        client.socket.write(packet(0x31, text(`p/${n}`), bytes, text("x")));
        await client.ping().catch(ignore);
      }
    }
  },
  async "delayed wills that make room for each other"({ connect }) {
    const kept = { clean: false, properties: { sessionExpiryInterval: 3600 } };
    for (const n of range(3500)) {
      const properties = { willDelayInterval: 3000 };
      const will = { topic: `will/${n}`, payload: Buffer.alloc(10_000), qos: 1, properties };
      using client = await connect({ ...kept, will });
      await client.subscribe("will/+", 1);
    }
  },
  async "subscribers that read none of the large messages"({ connect, worker }) {
    for (const n of range(200)) {
      const client = await connect();
      await client.subscribe(`large/${n % 20}`, 0);
      client.socket.pause();
    }
    await Promise.all(
      range(20).map((n) => {
        const options = { topic: `large/${n - 1}`, window: 1 };
        return publish(worker.brokerUrl, Array(12).fill(Buffer.alloc(1_000_000)), options);
      }),
    );
  },
  async "filters that match none of the retained messages"({ connect, port }) {
    await retainTopics(port, 30_000, 10);
    const client = await connect();
    await client.subscribe(range(2500).map((n) => `+/+/+/none${n}`), 0);
  },
  async "overlapping filters"({ connect, worker }) {
    using client = await connect({ clean: false, properties: { sessionExpiryInterval: 3600 } });
    const filter = (n) => range(13).map((bit) => n >> bit - 1 & 1 ? "+" : "a").join("/");
    await client.subscribe(range(8000).map(filter), 1);
    await client.leave({ cleanly: true });
    await publish(worker.brokerUrl, Array(300).fill("x"), { topic: filter(0) });
  },
};

for (const [name, misbehave] of Object.entries(CARELESS)) {
  Deno.test(`the embedded broker stays small, and serves a device, despite ${name}`, async () => {
    await using worker = await Worker.start({ DATABASE_URL: "memory:" });
    using clients = new DisposableStack();
    const port = portOf(worker);
    await misbehave({
      worker,
      port,
      open: () => clients.use(new RawClient(port)),
      connect: async (login) =>
        clients.use(
          await RawClient.connect(port, {
            clientId: crypto.randomUUID(),
            protocolVersion: 5,
            ...login,
          }),
        ),
    });
    await publish(worker.brokerUrl, [device(1)]);
    await worker.counted("created", 1);
    const peak = await procField(worker.child.process.pid, "status", "VmHWM");
    assert.ok(peak < 192 * 1024, `${peak} kB`);
  });
}

Deno.test("devices that connect one by one leave file descriptors for the rest of the worker", async () => {
  await using worker = await Worker.start();
  const { pid } = worker.child.process;
  await must(["prlimit", `--pid=${pid}`, "--nofile=100"]);
  using clients = new DisposableStack();
  await assert.rejects(async () => {
    for (const n of range(100)) {
      clients.use(await RawClient.connect(portOf(worker), { clientId: `${n}` }));
    }
  });
  const open = (await must(["ls", `/proc/${pid}/fd`])).trim().split("\n").length;
  assert.ok(open <= 94, `${open}`);
});

for (const flooded of ["broker", "status page"]) {
  Deno.test(`a worker whose ${flooded} takes its last file descriptor lives, and serves again`, async () => {
    await using worker = new Worker();
    await worker.logged(/try: /);
    await must(["prlimit", `--pid=${worker.child.process.pid}`, "--nofile=100"]);
    const ports = [portOf(worker), Number(new URL(worker.url).port)];
    if (flooded !== "broker") ports.reverse();
    {
      using clients = new DisposableStack();
      for (const _ of range(120)) clients.use(new RawClient(ports[0]));
      await worker.logged(/run out of file descriptors.*LimitNOFILE/);
      for (const port of ports) {
        await write(clients.use(new RawClient(port)), "GET / HTTP/1.0\r\n\r\n");
      }
    }
    await worker.ready();
    await worker.until(async () => {
      await Promise.race([publish(worker.brokerUrl, [device(1)]).catch(ignore), pause(1000)]);
      return await worker.count("created") === 1;
    });
  });
}
