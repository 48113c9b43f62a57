import { allContracts } from "../support/contracts.js";
import { MariaDB, shared } from "../support/databases.js";

allContracts(shared(MariaDB));
