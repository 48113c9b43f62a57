import { releasedContract } from "../contracts/released.js";
import { shared, SQLite } from "../support/databases.js";

releasedContract(shared(SQLite));
