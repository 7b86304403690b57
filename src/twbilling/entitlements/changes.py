"""Carries plan, status and catalog changes to every replica.

Each replica asks a few times a second which transactions have committed since it last asked. Unlike
LISTEN, that misses nothing across a database restart and works through a connection pooler.
"""

from collections.abc import Collection
from datetime import timedelta
from time import monotonic

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.catalog.store import Shared
from twbilling.db.engine import Database
from twbilling.entitlements.cache import AccountCache

POLL_SECONDS = 0.2
CHANGES_KEPT = timedelta(minutes=10)

_NOTE = text("""
    INSERT INTO twbilling.changes (transaction_id, organization_id)
    SELECT pg_current_xact_id()::text::bigint, unnest(CAST(:ids AS text[])) ON CONFLICT DO NOTHING
""")
# Ids are not handed out in commit order, so "new" means running or not yet begun at the last poll.
_POLL = """
    SELECT s.revision, pg_current_snapshot()::text AS snapshot, ARRAY(
        SELECT c.organization_id FROM twbilling.changes c
        WHERE c.transaction_id >= pg_snapshot_xmax($1::text::pg_snapshot)::text::bigint
              AND c.transaction_id < pg_snapshot_xmax(pg_current_snapshot())::text::bigint
           OR c.transaction_id = ANY (ARRAY(SELECT pg_snapshot_xip($1::text::pg_snapshot)::text::bigint))
    ) AS changed
    FROM twbilling.shared s
"""


async def note_changes(connection: AsyncConnection, organization_ids: Collection[str]) -> None:
    await connection.execute(_NOTE, {"ids": list(organization_ids)})


class ChangeFeed:
    def __init__(self, database: Database, shared: Shared, cache: AccountCache) -> None:
        self.database_away = False
        self._wire = database.wire(timeout_seconds=2)
        self._shared = shared
        self._cache = cache
        self._snapshot: str | None = None
        self._polled_at = 0.0
        shared.on_change.append(cache.invalidate_all)

    async def poll(self) -> bool:
        began_at = monotonic()
        try:
            async with self._wire.use() as connection:
                (row,) = await connection.fetch(_POLL, self._snapshot)
            await self._shared.catch_up(row["revision"])
        except Exception:
            self.database_away = True
            raise
        long_gap = began_at - self._polled_at > CHANGES_KEPT.total_seconds() / 2
        if self._snapshot is None or self.database_away or long_gap:
            self._cache.invalidate_all()
        for organization_id in row["changed"]:
            self._cache.invalidate(organization_id)
        self._snapshot, self._polled_at, self.database_away = row["snapshot"], began_at, False
        return False
