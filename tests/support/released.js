import { hash } from "node:crypto";
import { ROOT } from "./process.js";
import { Worker } from "./worker.js";

export function migrationChecksums() {
  const files = ["mysql", "postgres", "sqlite"].flatMap((dialect) =>
    [...Deno.readDirSync(`${ROOT}/migrations/${dialect}`)].map(({ name }) => `${dialect}/${name}`)
  );
  const checksum = (file) => hash("sha256", Deno.readFileSync(`${ROOT}/migrations/${file}`));
  return Object.fromEntries(files.sort().map((file) => [file, checksum(file)]));
}

/** Every device with its history, as a worker on that database serves them. */
export async function served(DATABASE_URL) {
  await using worker = await Worker.start({ DATABASE_URL, LOST_AFTER: "15m" });
  const { devices } = (await worker.get("/devices")).json;
  for (const device of devices) {
    Object.assign(device, (await worker.get(`/devices/${device.id}/history`)).json);
  }
  await worker.child.stop();
  return devices;
}
