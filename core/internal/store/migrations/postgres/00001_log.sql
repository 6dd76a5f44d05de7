-- +goose Up

-- One row, which every writer holds. needs is the oldest schema that a hub may know and still follow.
CREATE TABLE writ_head (
    revision BIGINT NOT NULL,
    stamp    BIGINT NOT NULL,
    needs    BIGINT NOT NULL
);
INSERT INTO writ_head VALUES (0, 0, 1);

-- stamp is the time in nanoseconds since 1970. system is '' for a change to the whole hub.
CREATE TABLE writ_changes (
    revision       BIGINT PRIMARY KEY,
    stamp          BIGINT NOT NULL,
    system         TEXT   NOT NULL,
    kind           TEXT   NOT NULL,
    effect         TEXT   NOT NULL,
    actor          TEXT   NOT NULL,
    policy_version TEXT   NOT NULL,
    written        BIGINT NOT NULL,
    deleted        BIGINT NOT NULL
);
CREATE INDEX writ_changes_of_system ON writ_changes (system, revision);
CREATE INDEX writ_changes_of_manifest ON writ_changes (system, revision) WHERE effect IN ('register', 'reset', 'remove');

-- The contents of changes and checkpoints, a few thousand items to a row.
CREATE TABLE writ_parts (
    system   TEXT   NOT NULL,
    kind     TEXT   NOT NULL,
    revision BIGINT NOT NULL,
    place    BIGINT NOT NULL,
    body     TEXT   NOT NULL,
    PRIMARY KEY (system, kind, revision, place)
);

-- Every value that a record has had. replaced is 0 for the present one.
CREATE TABLE writ_records (
    revision BIGINT NOT NULL,
    place    BIGINT NOT NULL,
    system   TEXT   NOT NULL,
    kind     TEXT   NOT NULL,
    digest   TEXT   NOT NULL,
    body     TEXT   NOT NULL,
    replaced BIGINT NOT NULL,
    PRIMARY KEY (revision, place)
);
CREATE UNIQUE INDEX writ_records_present ON writ_records (kind, system, digest) WHERE replaced = 0;

-- The last state that any hub began to push to a shared engine.
CREATE TABLE writ_pushes (
    system         TEXT   NOT NULL,
    backend        TEXT   NOT NULL,
    policy_version TEXT   NOT NULL,
    revision       BIGINT NOT NULL,
    PRIMARY KEY (system, backend)
);

-- A transaction sees the rows of the system that it names in writ.scope, and with no scope none.
-- +goose StatementBegin
CREATE FUNCTION writ_confine(target regclass) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY', target);
    EXECUTE format('CREATE POLICY writ_scope ON %s USING (current_setting(%L, true) IN (%L, %L || system))',
        target, 'writ.scope', 'all', 'system:');
END
$$;
-- +goose StatementEnd

SELECT writ_confine('writ_changes'), writ_confine('writ_parts'), writ_confine('writ_records'), writ_confine('writ_pushes');
