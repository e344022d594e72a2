-- One dialect serves SQLite and PostgreSQL. Times are milliseconds since 1970, days are days since 1970,
-- periods are YYYY-MM, and prices are decimal text.

-- One row for each run of a gate's process.
CREATE TABLE gates (
    id        TEXT   NOT NULL PRIMARY KEY,
    namespace TEXT   NOT NULL,
    service   TEXT   NOT NULL,
    holder    TEXT   NOT NULL, -- what the run's counter files live and die with, such as a pod's UID
    name      TEXT   NOT NULL,
    instance  TEXT   NOT NULL,
    started   BIGINT NOT NULL,
    through   BIGINT NOT NULL, -- every request up to here is recorded
    state     BIGINT NOT NULL, -- 0 open, 1 written off, 2 damaged, 3 closed; it never falls
    ended     BIGINT NOT NULL  -- when the ledger learnt that the run is over, or 0
);
CREATE INDEX gates_by_state ON gates (state, holder);

-- The greatest counts that each run has reported. The two tables after it are sums of this one.
CREATE TABLE counts (
    gate     TEXT   NOT NULL REFERENCES gates (id),
    day      BIGINT NOT NULL,
    username TEXT   NOT NULL,
    endpoint TEXT   NOT NULL,
    price    TEXT   NOT NULL,
    currency TEXT   NOT NULL,
    billed   BIGINT NOT NULL,
    failures BIGINT NOT NULL,
    units    BIGINT NOT NULL,
    PRIMARY KEY (gate, day, username, endpoint, price, currency)
);

-- The lines of the bill.
CREATE TABLE totals (
    period    TEXT   NOT NULL,
    namespace TEXT   NOT NULL,
    service   TEXT   NOT NULL,
    username  TEXT   NOT NULL,
    endpoint  TEXT   NOT NULL,
    price     TEXT   NOT NULL,
    currency  TEXT   NOT NULL,
    billed    BIGINT NOT NULL,
    failures  BIGINT NOT NULL,
    units     BIGINT NOT NULL,
    PRIMARY KEY (period, namespace, service, username, endpoint, price, currency)
);

-- What counts against quotas.
CREATE TABLE spent (
    namespace TEXT   NOT NULL,
    service   TEXT   NOT NULL,
    username  TEXT   NOT NULL,
    day       BIGINT NOT NULL,
    billed    BIGINT NOT NULL,
    changed   BIGINT NOT NULL,
    PRIMARY KEY (namespace, service, username, day)
);
CREATE INDEX spent_by_change ON spent (namespace, service, changed);
