import { fleetContract } from "./fleet_contract.js";
import { lostContract } from "./lost_contract.js";
import { notifyContract } from "./notify_contract.js";
import { problemsContract } from "./problems_contract.js";
import { storeContract } from "./store_contract.js";

/** The suites that define a valid store. `fresh` gives a prepared, empty one. */
export function allContracts({ name, fresh }) {
  storeContract(name, fresh);
  lostContract(name, fresh);
  problemsContract(name, fresh);
  fleetContract(name, fresh);
  notifyContract(name, fresh);
}
