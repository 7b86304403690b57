"""One change to a payer, made under its lock and stored with its audit entries and events."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, TypeVar

import msgspec
from sqlalchemy import Row, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.catalog.pricebook import PriceBook
from twbilling.core.periods import period_of
from twbilling.db.engine import driver_of
from twbilling.db.tables import accounts, event_outbox, subscriptions
from twbilling.entitlements.account import Account
from twbilling.entitlements.changes import note_changes
from twbilling.entitlements.snapshot import Snapshot
from twbilling.journal.attention import set_flag
from twbilling.journal.audit import CLOCK, INSERT_AUDIT, Actor
from twbilling.journal.flags import Flag
from twbilling.journal.messages import Announcement, EventType, event_body
from twbilling.providers.protocol import Customer, Provider
from twbilling.subscriptions import lifecycle, timeline
from twbilling.subscriptions.link import next_step
from twbilling.subscriptions.notices import Hearing
from twbilling.subscriptions.record import TRIAL_NOTICE, Record, as_customer, columns, policy_for, read_record
from twbilling.subscriptions.state import Subscription
from twbilling.subscriptions.statements import period_lines, write_statement
from twbilling.subscriptions.views import subscription_view
from twbilling.usage.ledger import Ledger
from twbilling.usage.posting import Options
from twbilling.usage.writer import commit_group
from twbilling.usage.writes import Expected, Writes

Outcome = TypeVar("Outcome")


class Edit:
    """Set `link` and `snapshot` directly; change `sub` through `apply`."""

    def __init__(
        self,
        connection: AsyncConnection,
        row: Row[*tuple[Any, ...]],
        account: Account,
        book: PriceBook,
        provider: Provider,
        options: Options,
        actor: Actor,
        now: datetime,
    ) -> None:
        self.connection = connection
        self.account = account
        self.payer_id = account.payer_id
        self.book = book
        self.provider = provider
        self.policy = policy_for(book, provider)
        self.actor = actor
        self.now = max(now, account.snapshot.as_of)
        self.real_now: datetime = row.real_now
        self.sync_at: datetime | None = row.sync_at
        self.refresh_at: datetime | None = row.refresh_at
        self.snapshot = account.snapshot
        self.flags: dict[Flag, str | None] = {}
        self.touched: set[str] = set()
        """Organizations whose copies in memory are out of date once this commits."""
        self._row = row
        self._options = options
        self._stored = self._record = read_record(row.record)
        self.sub, self.link = self._stored.subscription, self._stored.link
        self._past = tuple(phase for phase in self.snapshot.phases if phase.since <= self.snapshot.as_of)
        self._sync_set = False
        self._audit: list[dict[str, Any]] = []
        self._announcements: list[Announcement] = []

    @property
    def period_closed(self) -> bool:
        return self._record.open_period != self._stored.open_period

    @property
    def sync_due(self) -> bool:
        return self.sync_at is not None and self.sync_at <= self.real_now

    def apply(self, action: str, sub: Subscription, **details: object) -> None:
        """Move to the state a lifecycle command returned, and on to whatever is then due."""
        self._enter(action, sub, self.actor, details)
        for name, state in lifecycle.due(sub, self.policy, self.now):
            self._enter(name, state, CLOCK, {})

    def hear(self, action: str, tell: Callable[[Hearing], object], **details: object) -> Hearing:
        hearing = Hearing(self.sub, self.link, self.policy, self.now)
        tell(hearing)
        first = self.link.generation < 0 <= hearing.link.generation
        self.link = hearing.link
        self.flags.update(hearing.flags)
        self.apply(action, hearing.sub, **details)
        if first and not self.provider.capabilities.follows_anchor:
            self.apply("renewal_moved", lifecycle.renew_from(self.sub, self.now, self.now))
        return hearing

    def audit(self, action: str, organization_id: str | None = None, **details: object) -> None:
        self._audit.append(self.actor.entry(action, self.now, self.payer_id, organization_id, **details))

    def customer(self) -> Customer:
        record = replace(self._record, subscription=self.sub, link=self.link)
        return as_customer(self.payer_id, record, self.book.catalog.currency, self._row.name, self._row.email)

    def sync_in(self, seconds: float) -> None:
        self.sync_at, self._sync_set = self.real_now + timedelta(seconds=seconds), True

    def refresh_in(self, seconds: float) -> None:
        at = self.real_now + timedelta(seconds=seconds)
        self.refresh_at = min(at, self.refresh_at or at)

    async def post(self, work: Callable[[Ledger], Outcome]) -> Outcome:
        """Use the write path inside this transaction."""
        writes = Writes()
        ledger = Ledger(self.account, self.book, self.now, self._options, writes, {})
        outcome = work(ledger)
        if ledger.posting.changed:
            expected = [Expected(self.payer_id, self.account.revision, changed=True, locked=True)]
            stale = await commit_group(
                await driver_of(self.connection), writes, self.book.revision, expected, []
            )
            assert not stale, "the account and the catalog are both locked"
            ledger.account.revision += 1
            self.account = ledger.account
            self.touched.add(self.payer_id)
        return outcome

    async def catch_up(self) -> None:
        """Store what time has done since the last edit."""
        self.apply("", self.sub)
        trial = self.sub.trial
        if trial and not self._record.trial_announced and self.now >= trial.ends_at - TRIAL_NOTICE:
            self._record = replace(self._record, trial_announced=True)
            self._announce("trial.ending", "trial.ending", self.sub, self.now)
        capabilities = self.provider.capabilities
        while (period := period_of(self.sub.cycles, self._record.open_period)).end <= self.now:
            if not capabilities.remote:
                past = replace(self.snapshot, phases=self._past)
                if lines := await period_lines(
                    self.connection, self.payer_id, past, period, self.book, capabilities
                ):
                    await write_statement(
                        self.connection, self.payer_id, period, lines, self.book.catalog.currency
                    )
            self._record = replace(self._record, open_period=period.end)

    def projected(self) -> Snapshot:
        coming = (state for _, state in lifecycle.future(self.sub, self.policy))
        phases = timeline.extended(
            timeline.trimmed(self._past, self.now), coming, self.book, self.provider.name
        )
        kept_since = self.now - timeline.HISTORY_KEPT
        overrides = tuple(
            each for each in self.snapshot.overrides if (each.expires_at or self.now) > kept_since
        )
        return replace(self.snapshot, cycles=self.sub.cycles, phases=phases, overrides=overrides)

    async def save(self) -> None:
        execute, payer_id, before = self.connection.execute, self.payer_id, self._stored
        snapshot = self.projected()
        if snapshot != self.account.snapshot or self.sub.changed_at > snapshot.as_of:
            snapshot = replace(snapshot, as_of=self.now)
            self.touched.add(payer_id)
        record = replace(self._record, subscription=self.sub, link=self.link)
        values = columns(record, snapshot, period_of(self.sub.cycles, self.now).end)
        self.sync_at = self._next_sync(before)
        values.update(sync_at=self.sync_at, refresh_at=self.refresh_at)
        if changed := {name: value for name, value in values.items() if value != getattr(self._row, name)}:
            await execute(update(subscriptions).where(subscriptions.c.payer_id == payer_id).values(changed))
        if self.touched:
            self.touched.add(payer_id)
            await execute(
                update(accounts)
                .where(accounts.c.payer_id == payer_id)
                .values(revision=accounts.c.revision + 1)
            )
            await note_changes(self.connection, self.touched)
        if bool(self.sub.debt) != bool(before.subscription.debt):
            self.flags["past_due"] = self._debt_note()
        for code, detail in self.flags.items():
            if detail is not None or code in self._row.flags:
                await set_flag(self.connection, payer_id, code, detail)
        if self._audit:
            await execute(INSERT_AUDIT, self._audit)
        if self._announcements:
            await execute(
                insert(event_outbox).on_conflict_do_nothing(), msgspec.to_builtins(self._announcements)
            )

    def _next_sync(self, before: Record) -> datetime | None:
        step = next_step(self.sub, self.link) if self.provider.capabilities.remote else None
        if step is None or self._sync_set:
            return self.sync_at if step else None
        unchanged = (
            step == next_step(before.subscription, before.link)
            and self.sub.pending == before.subscription.pending
        )
        return self.sync_at if unchanged and self.sync_at else self.real_now

    def _debt_note(self) -> str | None:
        if self.sub.debt is None or self.policy.escalates:
            return None
        return f"A payment failed. {self.provider.name} may never report that it was made good: record it by hand."

    def _enter(self, action: str, sub: Subscription, actor: Actor, details: dict[str, object]) -> None:
        before, self.sub = self.sub, sub
        if sub.version == before.version:
            return
        self._past = timeline.extended(self._past, [sub], self.book, self.provider.name)
        entry = actor.entry(
            f"subscription.{action}",
            sub.changed_at,
            self.payer_id,
            before=_brief(before),
            after=_brief(sub),
            **details,
        )
        self._audit.append(entry)
        self._announce("subscription.updated", f"subscription.updated:{sub.version}", sub, sub.changed_at)

    def _announce(self, type: EventType, once_key: str, sub: Subscription, at: datetime) -> None:
        if self._options.announce:
            view = subscription_view(sub, self.policy, at, self.snapshot.spend_cap, [])
            body = event_body(type, at, self.payer_id, subscription=view)
            self._announcements.append(Announcement(self.payer_id, once_key, body))


def _brief(sub: Subscription) -> dict[str, object]:
    pending = sub.pending and {
        "kind": sub.pending.kind,
        "planCode": sub.pending.plan_code,
        "state": sub.pending.state,
    }
    return {
        "planCode": sub.plan_in_force,
        "status": sub.status,
        "version": sub.version,
        "pendingChange": pending,
    }
