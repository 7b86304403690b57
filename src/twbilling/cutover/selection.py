"""Which organizations a command is for, and working through them with flat memory."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import ARRAY, Select, any_, func, literal, select

from twbilling.core.errors import ConflictError, InvalidError, organization_not_found
from twbilling.core.text import ORGANIZATION_ID, excerpt
from twbilling.db.engine import Database
from twbilling.db.pages import PageRequest, fetch_page
from twbilling.db.tables import Id, organizations, subscriptions

_IDS_AT_ONCE = 500

Outcome = TypeVar("Outcome")


@dataclass(frozen=True, slots=True)
class Selection:
    ids: tuple[str, ...] = ()
    """Empty for every payer."""
    provider: str | None = None
    """Only those that it bills."""

    async def count(self, database: Database) -> int:
        """A wrong name is refused here, before anything is done."""
        for id in self.ids:
            if not ORGANIZATION_ID.fullmatch(id):
                raise InvalidError("invalid_request", f"{excerpt(id, 70)!r} is not an organization id.")
        named = select(organizations.c.id, organizations.c.payer_id).where(organizations.c.id == self._any_id)
        async with database.transaction() as connection:
            payers = dict((await connection.execute(named)).all())
            count = await connection.scalar(select(func.count()).select_from(self._query().subquery()))
        for id in self.ids:
            if id not in payers:
                raise organization_not_found(id)
            if payers[id] != id:
                raise ConflictError(
                    "has_parent", f"{id} is covered by the subscription of {payers[id]}. Name that one."
                )
        return count or 0

    async def page(self, database: Database, page: PageRequest) -> tuple[list[str], str | None]:
        async with database.transaction() as connection:
            rows, cursor = await fetch_page(connection, self._query(), [subscriptions.c.payer_id], page)
        return [row.payer_id for row in rows], cursor

    async def payer_ids(self, database: Database) -> AsyncIterator[str]:
        cursor = None
        while True:
            ids, cursor = await self.page(database, PageRequest(cursor, _IDS_AT_ONCE))
            for id in ids:
                yield id
            if cursor is None:
                return

    @property
    def _any_id(self) -> Any:
        return any_(literal(list(self.ids), ARRAY(Id)))

    def _query(self) -> Select[*tuple[Any, ...]]:
        query = select(subscriptions.c.payer_id)
        if self.ids:
            query = query.where(subscriptions.c.payer_id == self._any_id)
        return query.where(subscriptions.c.provider == self.provider) if self.provider else query


async def in_order(
    ids: AsyncIterator[str], work: Callable[[str], Coroutine[Any, Any, Outcome]], at_once: int
) -> AsyncGenerator[Outcome]:
    running: deque[asyncio.Task[Outcome]] = deque()
    try:
        async for id in ids:
            running.append(asyncio.create_task(work(id)))
            if len(running) >= at_once:
                yield await running.popleft()
        while running:
            yield await running.popleft()
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
