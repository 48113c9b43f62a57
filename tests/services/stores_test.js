import { MariaDB, PGlite, Postgres, Postgres18, shared } from "../support/databases.js";
import { fleetContract } from "../support/fleet_contract.js";
import { lostContract } from "../support/lost_contract.js";
import { notifyContract } from "../support/notify_contract.js";
import { problemsContract } from "../support/problems_contract.js";
import { storeContract } from "../support/store_contract.js";
import { storeAt } from "../support/stores.js";

const postgres = shared(Postgres);

for (const { name, fresh } of [shared(MariaDB), postgres, shared(Postgres18), shared(PGlite)]) {
  storeContract(name, fresh);
  lostContract(name, fresh);
  problemsContract(name, fresh);
  fleetContract(name, fresh);
  notifyContract(name, fresh);
}

storeContract("PgBouncer", async () => {
  const bouncer = await postgres.server.bouncer();
  const { name } = await postgres.database();
  return storeAt(bouncer.url(name), { cleanUp: () => bouncer.stop("SIGKILL") });
});

fleetContract("Postgres in the C locale", async () => {
  const name = `c${crypto.randomUUID().slice(-12)}`;
  await postgres.server.sql(
    `CREATE DATABASE ${name} TEMPLATE template0 LOCALE 'C' ENCODING 'UTF8'`,
  );
  return storeAt(postgres.server.url(name));
});
