-- SPDX-License-Identifier: GPL-2.0 OR MIT

-- The last holding at each place that may have the port $2 of the address $1, as each history in $3 had
-- it at the time $5 of its run $4. A place has one holding at a time, so the primary key is probed once to
-- find a place, and once for its holding. The work does not grow with the number of past holdings.
WITH RECURSIVE places AS (
    SELECT lowest.* FROM generate_series(0, 16) AS widths (bits), LATERAL (
        SELECT width, first_port, history, device FROM sdaftr_holdings
        WHERE ipv4 = $1 AND width = bits AND first_port > $2 - (1 << bits) AND first_port <= $2
        ORDER BY first_port, history, device LIMIT 1
    ) AS lowest
    UNION ALL
    SELECT following.* FROM places, LATERAL (
        SELECT width, first_port, history, device FROM sdaftr_holdings
        WHERE ipv4 = $1 AND width = places.width AND first_port <= $2
            AND (first_port, history, device) > (places.first_port, places.history, places.device)
        ORDER BY first_port, history, device LIMIT 1
    ) AS following
)
SELECT latest.history, row_to_json(latest)::text
FROM places JOIN unnest($3::integer[], $4::bigint[], $5::bigint[]) AS moments (history, run, at) USING (history),
LATERAL (
    SELECT * FROM sdaftr_holdings
    WHERE ipv4 = $1 AND width = places.width AND first_port = places.first_port
        AND history = places.history AND device = places.device AND (began_run, began) <= (run, at)
    ORDER BY began_run DESC, began DESC, id DESC LIMIT 1
) AS latest
