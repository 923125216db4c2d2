-- It has no key, so that a dump of the data can be restored beside the row that this script adds.
CREATE TABLE __daytank_migrations (version BIGINT NOT NULL);

CREATE TABLE __daytank_objects (
    set_name TEXT NOT NULL,
    object_key TEXT NOT NULL,
    accesses BIGINT NOT NULL,
    -- Microseconds since the Unix epoch.
    used_at BIGINT NOT NULL,
    -- Milliseconds since the Unix epoch, or NULL for never.
    expires_at BIGINT,
    -- Last, so that the other columns are read without walking its overflow pages.
    value BLOB NOT NULL,
    PRIMARY KEY (set_name, object_key)
);

CREATE INDEX __daytank_objects_expiry ON __daytank_objects (set_name, expires_at)
    WHERE expires_at IS NOT NULL;

-- A row for each set that is owned or shared.
CREATE TABLE __daytank_object_sets (
    set_name TEXT NOT NULL PRIMARY KEY,
    term BIGINT NOT NULL,
    note TEXT NOT NULL,
    -- The end of the set's log. A writer locks this row, so entries commit in their order.
    last_entry BIGINT NOT NULL,
    last_stamp BIGINT NOT NULL
);

-- The latest writes of each shared set.
CREATE TABLE __daytank_object_log (
    set_name TEXT NOT NULL,
    entry BIGINT NOT NULL,
    stamp BIGINT NOT NULL,
    -- NULL stands for every key.
    object_key TEXT,
    PRIMARY KEY (set_name, entry)
);

INSERT INTO __daytank_migrations VALUES (1);
