import { fleetContract } from "../support/fleet_contract.js";
import { lostContract } from "../support/lost_contract.js";
import { notifyContract } from "../support/notify_contract.js";
import { problemsContract } from "../support/problems_contract.js";
import { storeContract } from "../support/store_contract.js";
import { storeAt } from "../support/stores.js";

const fresh = () => storeAt("memory:");

storeContract("memory", fresh);
lostContract("memory", fresh);
problemsContract("memory", fresh);
fleetContract("memory", fresh);
notifyContract("memory", fresh, 200);
