import { allContracts } from "../support/contracts.js";
import { Postgres18, shared } from "../support/databases.js";

allContracts(shared(Postgres18));
