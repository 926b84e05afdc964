-- SPDX-License-Identifier: GPL-2.0 OR MIT

-- The table that the API adds to a history. A history without it is whole.

-- A change of a subscriber, or of one of its reservations. The last change of each is what holds now.
CREATE TABLE IF NOT EXISTS changes (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    device TEXT NOT NULL,
    -- The subscriber's prefix.
    subscriber TEXT NOT NULL,
    -- A reservation's protocol and public end, as 'tcp 192.0.2.1:1080'. Empty for the subscriber itself.
    port TEXT NOT NULL,
    -- JSON, or NULL for a removal.
    value TEXT,
    -- The token's name. Empty if the daemon has found the change in the device.
    actor TEXT NOT NULL,
    began INTEGER NOT NULL,
    -- When the next change came.
    ended INTEGER,
    -- The boot, namespace and index of the last device that is known to have had the value.
    seen_in TEXT,
    -- 1 for a subscriber that the configuration has too, which the API leaves alone.
    is_configured INTEGER NOT NULL
);
CREATE UNIQUE INDEX IF NOT EXISTS present_changes ON changes (device, subscriber, port) WHERE ended IS NULL;
CREATE INDEX IF NOT EXISTS changes_by_subscriber ON changes (subscriber, began);
