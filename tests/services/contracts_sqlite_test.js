import { allContracts } from "../contracts/all.js";
import { shared, SQLite } from "../support/databases.js";

allContracts(shared(SQLite));
