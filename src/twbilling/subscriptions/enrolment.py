"""Creates paying organizations. No provider is called: the workers provision them afterwards."""

from collections.abc import Callable, Collection
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Table, func, literal, select
from sqlalchemy.dialects.postgresql import ARRAY, insert
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.catalog.store import SHARED_REVISION, Shared
from twbilling.core.periods import period_of
from twbilling.db.engine import Database, Lock, lock
from twbilling.db.tables import Id, accounts, event_outbox, organizations, subscriptions
from twbilling.entitlements.cache import AccountCache
from twbilling.entitlements.changes import note_changes
from twbilling.entitlements.snapshot import Snapshot
from twbilling.journal.audit import BACKEND, INSERT_AUDIT, Actor
from twbilling.journal.messages import event_body
from twbilling.providers.protocol import Provider
from twbilling.subscriptions import lifecycle, timeline
from twbilling.subscriptions.link import Link, next_step
from twbilling.subscriptions.record import Record, columns, policy_for
from twbilling.subscriptions.state import Subscription
from twbilling.subscriptions.views import subscription_view


class Enrolment:
    def __init__(
        self, database: Database, shared: Shared, cache: AccountCache, provider: Provider, *, announce: bool
    ) -> None:
        self.on_enrol: list[Callable[[], None]] = []
        self._database = database
        self._shared = shared
        self._cache = cache
        self._provider = provider
        self._announce = announce

    def first_snapshot(self, now: datetime) -> Snapshot:
        return self._first(self._provider, now)[1]

    async def enrol(
        self,
        ids: Collection[str],
        actor: Actor = BACKEND,
        provider: Provider | None = None,
        provision_in_seconds: float = 0,
        **fields: str | None,
    ) -> list[str]:
        """Create those that do not exist yet, and return their ids."""
        async with self._database.transaction() as connection:
            await lock(connection, Lock.CATALOG, shared=True)
            await self._shared.catch_up((await connection.execute(select(SHARED_REVISION))).scalar_one())
            now = self._shared.clock.now()
            # Sorted, so that two replicas creating the same organizations cannot deadlock.
            created = await _insert(
                connection, organizations, sorted(ids), ("id", "payer_id"), created_at=now, **fields
            )
            if created:
                await self._subscribe(
                    connection, created, actor, provider or self._provider, provision_in_seconds, now
                )
        for id in ids:
            self._cache.invalidate(id)
        for listener in self.on_enrol if created else ():
            listener()
        return created

    def _first(self, provider: Provider, now: datetime) -> tuple[Subscription, Snapshot]:
        book = self._shared.book
        policy = policy_for(book, provider)
        sub = lifecycle.start(policy, now)
        states = [sub, *(state for _, state in lifecycle.future(sub, policy))]
        return sub, Snapshot(
            provider.name, now, sub.cycles, timeline.extended((), states, book, provider.name)
        )

    async def _subscribe(
        self,
        connection: AsyncConnection,
        ids: list[str],
        actor: Actor,
        provider: Provider,
        delay_seconds: float,
        now: datetime,
    ) -> None:
        sub, snapshot = self._first(provider, now)
        period = period_of(sub.cycles, now)
        values = columns(Record(sub, Link(), period.start), snapshot, period.end)
        if provider.capabilities.remote and next_step(sub, Link()):
            values["sync_at"] = func.now() + timedelta(seconds=delay_seconds)
        await _insert(connection, accounts, ids, ("payer_id",), revision=1)
        await _insert(connection, subscriptions, ids, ("payer_id",), **values)
        await note_changes(connection, ids)
        entries = [actor.entry("organization.created", now, id, planCode=sub.plan_in_force) for id in ids]
        await connection.execute(INSERT_AUDIT, entries)
        if self._announce:
            view = subscription_view(sub, policy_for(self._shared.book, provider), now, None, [])
            bodies = {id: event_body("subscription.updated", now, id, subscription=view) for id in ids}
            rows = [
                {"payer_id": id, "once_key": "subscription.updated:1", "body": body}
                for id, body in bodies.items()
            ]
            await connection.execute(event_outbox.insert(), rows)


async def _insert(
    connection: AsyncConnection, table: Table, ids: list[str], id_columns: tuple[str, ...], **same: object
) -> list[str]:
    """A row for each id that has none, alike in all else."""
    id = func.unnest(literal(ids, ARRAY(Id))).column_valued("id")
    values = [
        value if isinstance(value, ColumnElement) else literal(value, table.c[name].type)
        for name, value in same.items()
    ]
    rows = select(*(id.label(name) for name in id_columns), *values)
    new = (
        insert(table)
        .from_select([*id_columns, *same], rows)
        .on_conflict_do_nothing(index_elements=id_columns[:1])
    )
    return list(await connection.scalars(new.returning(table.c[id_columns[0]])))
