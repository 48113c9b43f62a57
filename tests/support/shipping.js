import assert from "node:assert/strict";
import { idOf } from "./devices.js";
import { must, ROOT, tempDir } from "./process.js";

export const read = (path) => Deno.readTextFileSync(`${ROOT}/${path}`);

/** A copy of what a build needs, so that no test leaves its output in the checkout. */
export async function sourceCopy() {
  const dir = tempDir();
  const files = [
    "deno.flags",
    "deno.json",
    "deno.lock",
    "main.ts",
    "package.ts",
    "src",
    "migrations",
  ];
  await must(["cp", "-r", ...files, dir.path], { cwd: ROOT });
  return dir;
}

/** What every way of shipping must do: register a device, show it, and stop cleanly. */
export async function assertMainJob(worker) {
  const announce = await worker.cli("announce");
  assert.equal(announce.code, 0, announce.output);
  assert.equal((await worker.device(idOf(1))).sensors.length, 3);
  assert.match((await worker.get("/")).text, /color-scheme[^]*Simulated device 1/);
  assert.equal(await worker.child.stop("SIGTERM"), 0, worker.log);
  assert.match((await worker.cli("devices")).stdout, /Simulated device 1/);
}

/** The first shell block of a page that holds `text`, as a reader would paste it. */
export function shellBlock(page, text) {
  const blocks = [...read(page).matchAll(/^ *```sh\n([^]*?)^ *```/gm)].map(([, block]) => block);
  return blocks.find((block) => block.includes(text)).replace(/^ +/gm, "");
}
