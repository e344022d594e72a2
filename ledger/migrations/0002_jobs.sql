-- One row for each attempt at a ShellJob. Whoever inserts it is the only one to run that attempt.
CREATE TABLE job_runs (
    job     TEXT   NOT NULL, -- the ShellJob's UID
    attempt BIGINT NOT NULL,
    holder  TEXT   NOT NULL,
    claimed BIGINT NOT NULL,
    started BIGINT NOT NULL, -- or 0
    pid     BIGINT NOT NULL,
    outcome TEXT   NOT NULL, -- JSON, or empty
    PRIMARY KEY (job, attempt)
);
CREATE INDEX job_runs_by_age ON job_runs (claimed);

-- The streams and files, in pieces.
CREATE TABLE job_chunks (
    job     TEXT   NOT NULL,
    attempt BIGINT NOT NULL,
    part    BIGINT NOT NULL, -- 0 standard output, 1 standard error, then the files
    start   BIGINT NOT NULL,
    finish  BIGINT NOT NULL,
    data    BYTEA  NOT NULL,
    PRIMARY KEY (job, attempt, part, finish)
);
