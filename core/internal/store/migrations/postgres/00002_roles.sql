-- +goose Up

-- Two roles that nobody may hold on the same resource of a type.
CREATE TABLE writ_role_conflicts (
    system TEXT NOT NULL,
    type   TEXT NOT NULL,
    role   TEXT NOT NULL,
    rival  TEXT NOT NULL,
    PRIMARY KEY (system, type, role, rival)
);

-- The assignments and memberships that can lead to such a role. holder and held
-- are the SHA-256 of TYPE:ID. holder_relation is '' for one subject.
CREATE TABLE writ_role_links (
    system          TEXT NOT NULL,
    holder          TEXT NOT NULL,
    holder_relation TEXT NOT NULL,
    held            TEXT NOT NULL,
    held_relation   TEXT NOT NULL,
    held_type       TEXT NOT NULL,
    via             TEXT NOT NULL,
    PRIMARY KEY (holder, holder_relation, system, held, held_relation, via)
);
CREATE INDEX writ_role_links_of_held ON writ_role_links (held, held_relation, system);

-- Every assignment and removal. resource and subject are digests, as above.
CREATE TABLE writ_role_events (
    system   TEXT   NOT NULL,
    revision BIGINT NOT NULL,
    place    BIGINT NOT NULL,
    resource TEXT   NOT NULL,
    subject  TEXT   NOT NULL,
    body     TEXT   NOT NULL,
    PRIMARY KEY (system, revision, place)
);
CREATE INDEX writ_role_events_of_resource ON writ_role_events (system, resource, revision, place);
CREATE INDEX writ_role_events_of_subject ON writ_role_events (system, subject, revision, place);

-- The latest that is known of each user whom an event names.
CREATE TABLE writ_role_users (
    system  TEXT NOT NULL,
    subject TEXT NOT NULL,
    body    TEXT NOT NULL,
    PRIMARY KEY (system, subject)
);

-- Writers take turns, so that each is checked against all before it. One with an older snapshot fails here.
-- +goose StatementBegin
CREATE FUNCTION writ_role_turn() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE writ_head SET needs = needs;
    RETURN NULL;
END
$$;
-- +goose StatementEnd

-- A link is refused if a subject under it has the rival of a role above it.
-- The settings keep to the indexes while a load outruns the statistics.
-- +goose StatementBegin
CREATE FUNCTION writ_role_links_separate() RETURNS trigger LANGUAGE plpgsql
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET jit = off AS $$
BEGIN
    IF EXISTS (
        WITH RECURSIVE
        gained (object, relation, type) AS (
            SELECT NEW.held, NEW.held_relation, NEW.held_type
            UNION SELECT l.held, l.held_relation, l.held_type FROM gained g CROSS JOIN writ_role_links l
            WHERE l.system = NEW.system AND l.holder = g.object AND l.holder_relation = g.relation
        ),
        gainers (object, relation) AS (
            SELECT NEW.holder, NEW.holder_relation
            UNION SELECT l.holder, l.holder_relation FROM gainers g CROSS JOIN writ_role_links l
            WHERE l.system = NEW.system AND l.held = g.object AND l.held_relation = g.relation
        ),
        theirs (object, relation) AS (
            SELECT object, relation FROM gainers WHERE relation = ''
            UNION SELECT l.held, l.held_relation FROM theirs t CROSS JOIN writ_role_links l
            WHERE l.system = NEW.system AND l.holder = t.object AND l.holder_relation = t.relation
        )
        SELECT g.object, CASE WHEN c.role = g.relation THEN c.rival ELSE c.role END FROM gained g CROSS JOIN writ_role_conflicts c
        WHERE c.system = NEW.system AND c.type = g.type AND g.relation IN (c.role, c.rival)
        INTERSECT SELECT object, relation FROM theirs
    ) THEN
        RAISE check_violation USING MESSAGE = 'separation of duty: a subject would hold two conflicting roles on one project';
    END IF;
    RETURN NULL;
END
$$;
-- +goose StatementEnd
CREATE TRIGGER turn BEFORE INSERT OR UPDATE ON writ_role_links EXECUTE FUNCTION writ_role_turn();
CREATE TRIGGER separate AFTER INSERT OR UPDATE ON writ_role_links FOR EACH ROW EXECUTE FUNCTION writ_role_links_separate();

-- A conflict is refused if a subject already has both of its roles.
-- +goose StatementBegin
CREATE FUNCTION writ_role_conflicts_separate() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (
        WITH RECURSIVE holders (project, role, object, relation) AS (
            SELECT held, held_relation, holder, holder_relation FROM writ_role_links
            WHERE system = NEW.system AND held_type = NEW.type AND held_relation IN (NEW.role, NEW.rival)
            UNION SELECT h.project, h.role, l.holder, l.holder_relation FROM holders h CROSS JOIN writ_role_links l
            WHERE l.system = NEW.system AND l.held = h.object AND l.held_relation = h.relation
        )
        SELECT 1 FROM holders WHERE relation = '' GROUP BY project, object HAVING COUNT(*) > 1
    ) THEN
        RAISE check_violation USING MESSAGE = 'separation of duty: a subject would hold two conflicting roles on one project';
    END IF;
    RETURN NULL;
END
$$;
-- +goose StatementEnd
CREATE TRIGGER turn BEFORE INSERT OR UPDATE ON writ_role_conflicts EXECUTE FUNCTION writ_role_turn();
CREATE TRIGGER separate AFTER INSERT OR UPDATE ON writ_role_conflicts FOR EACH ROW EXECUTE FUNCTION writ_role_conflicts_separate();

-- +goose StatementBegin
CREATE FUNCTION writ_role_events_fixed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'the history of roles cannot be changed';
END
$$;
-- +goose StatementEnd
CREATE TRIGGER fixed BEFORE UPDATE OR DELETE OR TRUNCATE ON writ_role_events EXECUTE FUNCTION writ_role_events_fixed();

SELECT writ_confine('writ_role_conflicts'), writ_confine('writ_role_links'), writ_confine('writ_role_events'), writ_confine('writ_role_users');
