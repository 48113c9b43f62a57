import { expectedContract } from "./expected.js";
import { findingContract } from "./finding.js";
import { intakeContract } from "./intake.js";
import { livenessContract } from "./liveness.js";
import { noticesContract } from "./notices.js";
import { problemsContract } from "./problems.js";
import { replacingContract } from "./replacing.js";
import { upkeepContract } from "./upkeep.js";

/** The suites that define a valid store. `fresh` gives a prepared, empty one. */
export function allContracts({ name, fresh, runs }) {
  intakeContract(name, fresh);
  livenessContract(name, fresh);
  problemsContract(name, fresh);
  expectedContract(name, fresh);
  findingContract(name, fresh);
  noticesContract(name, fresh, runs);
  replacingContract(name, fresh);
  upkeepContract(name, fresh);
}
