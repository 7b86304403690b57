"""A payer in memory: its snapshot and its balances, as of one revision in the database."""

from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Final, NamedTuple, TypeAlias

from msgspec import Struct

from twbilling.catalog.pricebook import PriceBook
from twbilling.core.amounts import WIDE, ZERO
from twbilling.entitlements.snapshot import Snapshot
from twbilling.entitlements.terms import Terms

POOL: Final = ""
"""The owner of the counts that a payer and its children share."""

CountKey: TypeAlias = tuple[str, str, bool, datetime]  # owner, meter, daily, the window's start
NOTHING: Final = (ZERO, ZERO)

# An account is read anew after this long, which also sheds the windows that have closed.
_MAX_AGE = timedelta(days=2)


class Gauge(Struct, frozen=True):
    payer_id: str
    event_type: str
    organization_id: str
    level: Decimal
    changed_at: datetime
    counted_period: datetime


class Hold(Struct, frozen=True):
    payer_id: str
    idempotency_key: str
    organization_id: str
    event_type: str
    quantity: Decimal
    created_at: datetime
    expires_at: datetime


class Grant(Struct, frozen=True):
    payer_id: str
    organization_id: str
    grant_id: str
    event_type: str
    remaining: Decimal
    created_at: datetime
    expires_at: datetime | None

    def holds_at(self, at: datetime) -> bool:
        return self.created_at <= at and (self.expires_at is None or at < self.expires_at)


class Recorded(NamedTuple):
    """An event that is stored already, and the size of the hold it settled."""

    quantity: Decimal
    held: Decimal | None


class InboxRow(Struct):
    """An event from twbilling.record_usage that is yet to be counted."""

    payer_id: str
    idempotency_key: str
    organization_id: str
    event_type: str
    business_id: str
    quantity: Decimal
    occurred_at: datetime
    properties_json: str | None
    recorded: Decimal | None
    """The quantity of an event that has this key already."""


class Account(Struct):
    """One that is in the cache is never changed: a writer works on a `fork`."""

    payer_id: str
    revision: int
    """0 for an organization that does not exist yet."""
    snapshot: Snapshot
    since: datetime
    """`counts` has every window from the ones around this instant on."""
    children: dict[str, bool] = {}  # False once removed
    counts: dict[CountKey, tuple[Decimal, Decimal]] = {}  # used, and drawn from grants
    spent: dict[datetime, Decimal] = {}  # usage charges by period
    gauges: dict[tuple[str, str], Gauge] = {}  # by organization and meter
    levels: dict[tuple[str, str], Decimal] = {}  # by owner and meter
    holds: dict[str, Hold] = {}
    grants: tuple[Grant, ...] = ()  # soonest expiry first
    announced: frozenset[str] = frozenset()
    """Quota events known to be written already; the database would drop a repeat too."""
    known_terms: dict[str, Terms] = {}

    def fork(self) -> "Account":
        return Account(
            self.payer_id,
            self.revision,
            self.snapshot,
            self.since,
            self.children,
            self.counts.copy(),
            self.spent.copy(),
            self.gauges.copy(),
            self.levels.copy(),
            self.holds.copy(),
            self.grants,
            self.announced,
            self.known_terms,
        )

    def covers(self, earliest: datetime, now: datetime) -> bool:
        return self.since <= earliest and now - self.since < _MAX_AGE

    def terms(self, book: PriceBook, organization_id: str, now: datetime) -> Terms:
        known = self.known_terms.get(organization_id)
        if (
            known
            and known.book is book
            and known.snapshot is self.snapshot
            and known.since <= now < known.until
        ):
            return known
        terms = self.known_terms[organization_id] = Terms(
            book, self.snapshot, self.payer_id, organization_id, now
        )
        if self.children.get(organization_id) is False:
            terms.phase = replace(terms.phase, status="CANCELED")
        return terms

    def count(
        self, organization_id: str, meter: str, daily: bool, start: datetime, used: Decimal, drawn: Decimal
    ) -> None:
        """Usage is kept both ways, so that a plan change may alter a quota's scope."""
        for key in (organization_id, meter, daily, start), (POOL, meter, daily, start):
            before = self.counts.get(key, NOTHING)
            self.counts[key] = (before[0] + used, before[1] + drawn if drawn else before[1])

    def spend(self, period_start: datetime, amount: Decimal) -> None:
        self.spent[period_start] = WIDE.add(self.spent.get(period_start, ZERO), amount)

    def set_gauge(self, gauge: Gauge) -> None:
        own, pool = (gauge.organization_id, gauge.event_type), (POOL, gauge.event_type)
        self.levels[pool] = self.levels.get(pool, ZERO) + gauge.level - self.levels.get(own, ZERO)
        self.levels[own] = gauge.level
        self.gauges[own] = gauge
