import { allContracts } from "../contracts/all.js";
import { MariaDB, shared } from "../support/databases.js";

allContracts(shared(MariaDB));
