import { allContracts } from "../contracts/all.js";
import { findingContract } from "../contracts/finding.js";
import { intakeContract } from "../contracts/intake.js";
import { Postgres, shared } from "../support/databases.js";
import { storeAt } from "../support/stores.js";

const postgres = shared(Postgres);

allContracts(postgres);

intakeContract("PgBouncer", async () => {
  const bouncer = await postgres.server.bouncer();
  const { name } = await postgres.database();
  return storeAt(bouncer.url(name), { cleanUp: () => bouncer.stop("SIGKILL") });
});

findingContract("Postgres in the C locale", async () => {
  const name = `c${crypto.randomUUID().slice(-12)}`;
  await postgres.server.sql(
    `CREATE DATABASE ${name} TEMPLATE template0 LOCALE 'C' ENCODING 'UTF8'`,
  );
  return storeAt(postgres.server.url(name));
});
