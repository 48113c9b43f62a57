import { once } from "node:events";
import { connect, createServer } from "node:net";
import { pause } from "../../src/lib/time.ts";

/**
 * A way to the server at `port` on which its bytes come at `bytesPerSecond`, which may be changed.
 * `onBytes` sees what each side is given, with "server" or "client".
 */
export async function slowLink(port, bytesPerSecond = Infinity, onBytes = () => {}) {
  const sockets = new Set();
  const link = { bytesPerSecond };
  const carry = async (from, to) => {
    for await (const chunk of from) {
      for (let at = 0; at < chunk.length;) {
        const part = chunk.subarray(at, at += link.bytesPerSecond / 20);
        onBytes("client", part);
        to.write(part);
        await pause(1000 * part.length / link.bytesPerSecond);
      }
    }
  };
  const server = createServer({ noDelay: true }, (client) => {
    const far = connect({ port, host: "127.0.0.1", noDelay: true });
    for (const side of [client, far]) sockets.add(side.on("error", () => {}));
    client.on("data", (chunk) => onBytes("server", chunk)).pipe(far);
    carry(far, client).catch(() => {}).finally(() => client.end());
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const close = () => (sockets.forEach((socket) => socket.destroy()), server.close());
  return Object.assign(link, { port: server.address().port, [Symbol.dispose]: close });
}
