"""Deletes delivered events once they are old. Daily and period totals stay, and so do imported events."""

from datetime import timedelta

from sqlalchemy import text

from twbilling.catalog.store import Shared
from twbilling.db.engine import Database

_PAYERS_AT_ONCE = 500
_ROWS_AT_ONCE = 5000

_PRUNE = text("""
    WITH payers AS MATERIALIZED (
        SELECT payer_id FROM twbilling.accounts WHERE payer_id > :after ORDER BY payer_id LIMIT :payers
    ), gone AS (
        DELETE FROM twbilling.usage_outbox WHERE ctid = ANY (ARRAY(
            SELECT old.ctid FROM payers p, LATERAL (
                SELECT ctid FROM twbilling.usage_outbox e
                WHERE e.payer_id = p.payer_id AND e.occurred_at < :before AND e.id > 0
                  AND e.status = 'SENT' AND NOT e.imported
                ORDER BY e.occurred_at LIMIT :rows FOR UPDATE SKIP LOCKED) old
            LIMIT :rows))
        RETURNING 1)
    SELECT (SELECT max(payer_id) FROM payers), (SELECT count(*) FROM gone)
""")


class UsagePruner:
    def __init__(self, database: Database, shared: Shared, retention_days: int) -> None:
        self._database = database
        self._shared = shared
        self._retention = timedelta(days=retention_days)
        self._after = ""

    async def prune_some(self) -> bool:
        """In short transactions, until every payer has been visited."""
        before = self._shared.clock.now() - self._retention
        values = {"after": self._after, "before": before, "payers": _PAYERS_AT_ONCE, "rows": _ROWS_AT_ONCE}
        async with self._database.transaction() as connection:
            last, deleted = (await connection.execute(_PRUNE, values)).one()
        if deleted < _ROWS_AT_ONCE:
            self._after = last or ""
        return last is not None
