-- The odometer counts the milliseconds in which any worker has listened. It takes the place of
-- discovery_listening and discovery_holds, which stay for the way back.

-- A row for each worker. It has written all that it heard up to `reading`, which was at the time
-- `written_at`, and writes again before `valid_until`. It keeps last-seen times back for `defers` ms.
CREATE TABLE IF NOT EXISTS discovery_leases (
  id BINARY(16) NOT NULL PRIMARY KEY,
  reading BIGINT NOT NULL,
  valid_until BIGINT NOT NULL,
  defers BIGINT NOT NULL,
  written_at BIGINT NOT NULL
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4;

-- The reading when the device was last heard. With 0, its silence counts from the next sweep.
ALTER TABLE discovery_devices ADD COLUMN heard_at BIGINT NOT NULL DEFAULT 0;

-- After the way back, an older release has heard devices without writing the reading.
UPDATE discovery_devices SET heard_at = 0 WHERE heard_at <> 0;
