import { allContracts } from "../contracts/all.js";
import { PGlite, shared } from "../support/databases.js";

allContracts(shared(PGlite));
