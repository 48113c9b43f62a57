-- A row for each worker that may hold sightings, heard between these two times, that it has not
-- written. A worker that is killed leaves its row.

CREATE TABLE IF NOT EXISTS discovery_holds (
  id uuid NOT NULL PRIMARY KEY,
  held_from bigint NOT NULL,
  held_until bigint NOT NULL
);
