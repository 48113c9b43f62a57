import { hash } from "node:crypto";
import { must, ROOT } from "./process.js";
import { Worker } from "./worker.js";

export const RELEASES = {
  "0.5.0": "52ceaa0",
  "0.4.0": "46546f0",
  "0.3.0": "2b24638",
  "0.2.0": "8691e1d",
};

/** Puts a release's source in a new folder, packages it there, and gives the command. */
export async function packagedRelease(version, folder) {
  const unpack = 'mkdir "$1" && git archive "$0" | tar -xC "$1"';
  await must(["sh", "-c", unpack, RELEASES[version], folder], { cwd: ROOT });
  await must([Deno.execPath(), "task", "package"], { cwd: folder });
  return [`${folder}/dist/lambdaiot-discovery.js`];
}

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
