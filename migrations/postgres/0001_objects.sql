CREATE TABLE __daytank_migrations (version BIGINT PRIMARY KEY);

CREATE TABLE __daytank_objects (
    set_name TEXT COLLATE "C" NOT NULL,
    object_key TEXT COLLATE "C" NOT NULL,
    accesses BIGINT NOT NULL,
    -- Microseconds since the Unix epoch.
    used_at BIGINT NOT NULL,
    -- Milliseconds since the Unix epoch, or NULL for never.
    expires_at BIGINT,
    value BYTEA NOT NULL,
    PRIMARY KEY (set_name, object_key)
);

CREATE INDEX __daytank_objects_expiry ON __daytank_objects (set_name, expires_at)
    WHERE expires_at IS NOT NULL;

INSERT INTO __daytank_migrations VALUES (1);
