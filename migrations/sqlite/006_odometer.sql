-- The odometer counts the milliseconds in which any worker has listened. It takes the place of
-- discovery_listening and discovery_holds, which stay for the way back.

-- A row for each worker. It has written all that it heard up to `reading`, which was at the time
-- `written_at`, and writes again before `valid_until`. It keeps last-seen times back for `defers` ms.
CREATE TABLE IF NOT EXISTS discovery_leases (
  id TEXT NOT NULL PRIMARY KEY,
  reading INTEGER NOT NULL,
  valid_until INTEGER NOT NULL,
  defers INTEGER NOT NULL,
  written_at INTEGER NOT NULL
) WITHOUT ROWID;

-- The reading when the device was last heard. With 0, its silence counts from the next sweep.
ALTER TABLE discovery_devices ADD COLUMN heard_at INTEGER NOT NULL DEFAULT 0;

-- After the way back, an older release has heard devices without writing the reading.
UPDATE discovery_devices SET heard_at = 0 WHERE heard_at <> 0;
