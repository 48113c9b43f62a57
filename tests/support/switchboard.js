import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A name that can be made to lead elsewhere. As with DNS, open connections stay where they are. */
export async function switchboard(port) {
  const sockets = new Set();
  const board = { to: port, cut: () => sockets.forEach((socket) => socket.destroy()) };
  const server = createServer((client) => {
    if (board.to === undefined) return client.destroy();
    const far = connect(board.to, "127.0.0.1");
    for (const side of [client, far]) {
      sockets.add(side.on("error", () => {}).on("close", () => (client.destroy(), far.destroy())));
    }
    client.pipe(far).pipe(client);
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  return Object.assign(board, {
    port: server.address().port,
    [Symbol.dispose]: () => (board.cut(), server.close()),
  });
}
