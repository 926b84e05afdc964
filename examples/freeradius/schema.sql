-- For the FreeRADIUS recipe in docs/radius.md.

-- Each stateless account's address and ports. The operator fills this in.
CREATE TABLE bindings (
    username VARCHAR(64) PRIMARY KEY,
    ipv4 VARCHAR(15) NOT NULL,
    psid_len INTEGER NOT NULL CHECK (psid_len BETWEEN 1 AND 15),
    -- The plain number. The offset is 0.
    psid INTEGER NOT NULL,
    UNIQUE (ipv4, psid)
);

-- The prefix that each account has now. FreeRADIUS fills this in from the BNG's accounting.
CREATE TABLE sessions (
    prefix VARCHAR(43) PRIMARY KEY,
    username VARCHAR(64) NOT NULL UNIQUE,
    nas VARCHAR(300) NOT NULL,
    session_id VARCHAR(253) NOT NULL
);

-- The sessions that have ended in the last day, so that their late records change nothing.
CREATE TABLE ended (
    nas VARCHAR(300) NOT NULL,
    session_id VARCHAR(253) NOT NULL,
    ended_at INTEGER NOT NULL,
    PRIMARY KEY (nas, session_id)
);
CREATE INDEX ended_by_time ON ended (ended_at);
CREATE INDEX sessions_by_id ON sessions (nas, session_id);
