import { allContracts } from "../support/contracts.js";
import { PGlite, shared } from "../support/databases.js";

allContracts(shared(PGlite));
