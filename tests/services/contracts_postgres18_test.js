import { allContracts } from "../contracts/all.js";
import { Postgres18, shared } from "../support/databases.js";

allContracts(shared(Postgres18));
