"""Hands what twbilling.record_usage wrote to the write path."""

from collections.abc import Awaitable, Callable, Collection

from sqlalchemy import select, text

from twbilling.core.errors import BillingError
from twbilling.db.engine import Database
from twbilling.db.tables import organizations
from twbilling.usage.commands import Command
from twbilling.usage.writer import UsageWriter

_PAYERS_AT_ONCE = 20

_WAITING = text("""
    SELECT DISTINCT payer_id FROM twbilling.usage_inbox WHERE error IS NULL AND payer_id > :after
    ORDER BY payer_id LIMIT :limit
""")
# A row names its organization as the payer if that was unknown then. It may have been made a child since.
_MOVE_TO_PARENT = text("""
    WITH moved AS (
        DELETE FROM twbilling.usage_inbox i USING twbilling.organizations o
        WHERE i.payer_id = ANY (CAST(:ids AS text[])) AND o.id = i.payer_id AND o.payer_id <> o.id
        RETURNING o.payer_id AS parent_id, i.*)
    INSERT INTO twbilling.usage_inbox (
        payer_id, idempotency_key, organization_id, event_type, business_id, quantity, occurred_at, properties_json)
    SELECT parent_id, idempotency_key, organization_id, event_type, business_id, quantity, occurred_at, properties_json
    FROM moved ORDER BY id
    ON CONFLICT DO NOTHING
""")


class InboxPicker:
    def __init__(
        self, database: Database, writer: UsageWriter, enrol: Callable[[Collection[str]], Awaitable[object]]
    ) -> None:
        self._database = database
        self._writer = writer
        self._enrol = enrol
        self._after = ""

    async def pick_up(self) -> bool:
        async with self._database.transaction() as connection:
            ids = list(await connection.scalars(_WAITING, {"after": self._after, "limit": _PAYERS_AT_ONCE}))
            self._after = ids[-1] if len(ids) == _PAYERS_AT_ONCE else ""
            if not ids:
                return False
            known = select(organizations.c.id, organizations.c.payer_id).where(organizations.c.id.in_(ids))
            payers = {row.id: row.payer_id for row in await connection.execute(known)}
            if children := [id for id, payer_id in payers.items() if id != payer_id]:
                await connection.execute(_MOVE_TO_PARENT, {"ids": children})
        if unknown := [id for id in ids if id not in payers]:
            await self._enrol(unknown)
        results = await self._writer.submit([Command(id) for id in ids])
        return not all(isinstance(result, BillingError) for result in results)
