import { allContracts } from "../contracts/all.js";
import { storeAt } from "../support/stores.js";

allContracts({ name: "memory", fresh: () => storeAt("memory:"), runs: 200 });
