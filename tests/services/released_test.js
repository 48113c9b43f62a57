import { releasedContract } from "../contracts/released.js";
import { MariaDB, Postgres, shared } from "../support/databases.js";

releasedContract(shared(MariaDB));
releasedContract(shared(Postgres));
