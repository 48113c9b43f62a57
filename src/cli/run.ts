import { getLogger } from "@logtape/logtape";
import { loadConfig } from "../config/load.ts";
import { messageOf } from "../lib/errors.ts";
import { configureLog, flushLog } from "../report/log.ts";
import { runWorker } from "../worker.ts";
import { program } from "./command.ts";

const log = getLogger("discovery");

/** A wrapper such as `deno task` can pass on a signal that we got too; a healthy stop survives that. */
const HURRY_MS = 300;

export async function run(): Promise<number> {
  const config = loadConfig();
  configureLog(config.log);
  const stop = new AbortController();
  const hurry = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    Deno.addSignalListener(signal, () => {
      if (stop.signal.aborted) setTimeout(() => hurry.abort(), HURRY_MS);
      stop.abort();
    });
  }
  // Deno undoes what `nohup` has set. But `nohup` also leaves us no terminal, so we go by that.
  const hasTerminal = [Deno.stdin, Deno.stdout, Deno.stderr].some((one) => one.isTerminal());
  Deno.addSignalListener("SIGHUP", () => {
    log.info(
      hasTerminal ? "the terminal has closed" : "going on after SIGHUP",
    );
    if (hasTerminal) stop.abort();
  });
  try {
    const options = { stop: stop.signal, hurry: hurry.signal, program: program() };
    return await runWorker(config, options) ? 0 : 1;
  } catch (error) {
    log.error("cannot start: {cause}", { cause: messageOf(error) });
    return 1;
  } finally {
    flushLog();
  }
}
