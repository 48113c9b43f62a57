import { loadConfig } from "../config/load.ts";
import { type Arguments, report } from "./command.ts";
import { askWorker, workerAddress } from "./running.ts";

export async function health(args: Arguments): Promise<number> {
  const config = loadConfig();
  const down = (await askWorker(config))?.down;
  const ready = down?.length === 0;
  const why = down ? `${down.join(" and ")} down` : `no worker answers at ${workerAddress(config)}`;
  report(args, { ready, down: down ?? ["worker"] }, ready ? "ready" : `not ready: ${why}`);
  return ready ? 0 : 1;
}
