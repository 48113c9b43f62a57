import type { Config } from "../config/config.ts";
import type { Source } from "../fleet/source.ts";
import type { Intake } from "../intake/intake.ts";
import type { Notifier } from "../notify/notifier.ts";
import type { Pinger } from "../notify/pinger.ts";
import type { Health } from "../report/health.ts";
import type { Reporter } from "../report/reporter.ts";
import type { Confirmations } from "./confirmations.ts";

/** The parts of the worker that the routes read. */
export interface Context extends Source {
  config: Config;
  health: Health;
  intake: Pick<Intake, "backlog" | "delay">;
  reporter: Reporter;
  notifier: Pick<Notifier, "failure" | "held"> | undefined;
  pinger: Pick<Pinger, "failure" | "withheld"> | undefined;
  confirmations: Confirmations;
  /** How the user would type a command of ours. */
  program: string;
}
