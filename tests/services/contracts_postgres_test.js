import { allContracts } from "../support/contracts.js";
import { Postgres, shared } from "../support/databases.js";
import { fleetContract } from "../support/fleet_contract.js";
import { storeContract } from "../support/store_contract.js";
import { storeAt } from "../support/stores.js";

const postgres = shared(Postgres);

allContracts(postgres);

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
