CREATE TABLE IF NOT EXISTS credentials (
    organization_id text NOT NULL,
    id uuid NOT NULL,
    subject text NOT NULL,
    PRIMARY KEY (organization_id, id)
);

CREATE TABLE IF NOT EXISTS tiers (
    organization_id text PRIMARY KEY,
    tier text,
    status text NOT NULL,
    version integer NOT NULL
);
