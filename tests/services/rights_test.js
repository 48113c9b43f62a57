/** The advice that is given about a database works when it is followed. */
import assert from "node:assert/strict";
import { certificates } from "../support/certificates.js";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { cli, Worker } from "../support/worker.js";

const holders = [shared(MariaDB), shared(Postgres)];
const grantsIn = (text) => text.match(/GRANT .*? TO [\w'@]+/g);

for (const holder of holders) {
  for (const way of ["its own tables", "another account's"]) {
    Deno.test(`${holder.name}: the GRANT that is printed gives an account ${way}`, async () => {
      const { server } = holder;
      const db = await holder.database();
      const user = `app${db.name}`;
      await server.createUser(user, "pw");
      await db.sql(
        holder.name === "Postgres"
          ? `GRANT ALL ON DATABASE ${db.name} TO ${user}`
          : `GRANT SHOW VIEW ON ${db.name}.* TO ${user}@localhost`,
      );
      if (way === "another account's") await cli(["migrate"], { DATABASE_URL: db.url });
      await using worker = new Worker({ DATABASE_URL: server.url(db.name, `${user}:pw`) });
      const advice = grantsIn(await worker.logged(/GRANT/));
      const statement = way === "its own tables" ? advice[0] : advice.at(-1);
      assert.ok((await worker.cli("doctor")).stdout.includes(statement), statement);
      await db.sql(statement);
      await worker.ready();
    });
  }
}

Deno.test("Postgres: URLs work as providers print them, on a server that takes only TLS", async () => {
  using certs = await certificates();
  await using server = await Postgres.start({ tls: certs.server });
  const { url } = await server.database();
  server.dir.write("data/pg_hba.conf", "hostssl all all all trust\n");
  await server.kill();
  server.sql = () => cli(["migrate"], { DATABASE_URL: url }).then(({ code }) => code === 0);
  await server.start();
  const trusting = { NODE_EXTRA_CA_CERTS: certs.ca.cert };
  for (const query of ["", "?sslmode=require", "?sslmode=verify-full&sslrootcert=system"]) {
    const { code, stderr } = await cli(["migrate"], { DATABASE_URL: url + query, ...trusting });
    assert.deepEqual([code, stderr], [0, ""], query);
  }
  const stderrOf = async (query) => (await cli(["migrate"], { DATABASE_URL: url + query })).stderr;
  assert.match(await stderrOf("?sslrootcert=system"), /DATABASE_CA_FILE/);
  assert.match(await stderrOf("?sslmode=disable"), /no encryption.*sslmode=require/);
});
