-- A row for each worker that may hold sightings, heard between these two times, that it has not
-- written. A worker that is killed leaves its row.

CREATE TABLE IF NOT EXISTS discovery_holds (
  id BINARY(16) NOT NULL PRIMARY KEY,
  held_from BIGINT NOT NULL,
  held_until BIGINT NOT NULL
) ENGINE = InnoDB;
