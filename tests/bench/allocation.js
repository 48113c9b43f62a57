/** Counts the bytes that a worker allocates, through V8's inspector. That is steadier than a time. */
import { once } from "node:events";

const SAMPLING = {
  samplingInterval: 8192,
  includeObjectsCollectedByMajorGC: true,
  includeObjectsCollectedByMinorGC: true,
};

const sizeOf = ({ selfSize, children }) =>
  children.reduce((sum, child) => sum + sizeOf(child), selfSize);

/** For a worker that was started with `--inspect` on this port. */
export async function bytesAllocated(port, work) {
  const [{ webSocketDebuggerUrl }] = await (await fetch(`http://127.0.0.1:${port}/json`)).json();
  const socket = new WebSocket(webSocketDebuggerUrl);
  await once(socket, "open");
  const call = async (method, params) => {
    socket.send(JSON.stringify({ id: 1, method: `HeapProfiler.${method}`, params }));
    const [{ data }] = await once(socket, "message");
    return JSON.parse(data).result;
  };
  await call("startSampling", SAMPLING);
  await work();
  const { profile } = await call("stopSampling");
  socket.close();
  return sizeOf(profile.head);
}
