"""A period's usage by the sidecar's own records: what was metered, what was kept back, and what was sent."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Literal

import msgspec
from sqlalchemy import and_, false, func, literal_column, or_, select
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.core.amounts import ZERO
from twbilling.core.periods import Window
from twbilling.db.tables import period_usage, subscriptions
from twbilling.db.tables import usage_outbox as outbox
from twbilling.entitlements.snapshot import Snapshot
from twbilling.providers.protocol import SHADOW

# Stripe adds up meter events in the background, and reads totals between whole minutes.
COUNTED_WITHIN = timedelta(minutes=1)
_EDGE = timedelta(minutes=1)
# Repeats the condition of the index by time.
_INDEXED = outbox.c.id > literal_column("0")

Cause = Literal["grants", "overrides", "trial", "imported", "included"]


@dataclass(frozen=True, slots=True)
class Delivery:
    """One meter's usage for one provider."""

    sent: Decimal = ZERO
    just_sent: Decimal = ZERO
    """The part of `sent` that the provider may not have added up yet."""
    waiting: Decimal = ZERO
    failed: Decimal = ZERO
    uncertain: Decimal = ZERO
    """Copies dropped on their way, and earlier usage that the provider may date within the period."""

    @property
    def most(self) -> Decimal:
        return self.sent + self.waiting + self.failed + self.uncertain


@dataclass(frozen=True, slots=True)
class Metered:
    used: Decimal = ZERO
    kept_back: dict[Cause, Decimal] = field(default_factory=dict)


async def read_snapshot(connection: AsyncConnection, payer_id: str) -> Snapshot:
    stored = await connection.scalar(select(subscriptions.c.snapshot).filter_by(payer_id=payer_id))
    return msgspec.convert(stored, Snapshot)


async def deliveries(
    connection: AsyncConnection, payer_id: str, snapshot: Snapshot, period: Window
) -> dict[tuple[str, str], Delivery]:
    """By provider and meter."""
    inside, status = outbox.c.occurred_at >= period.start, outbox.c.status
    sent = inside & (status == "SENT") & outbox.c.last_error.is_(None)
    parts = (
        sent,
        sent & (outbox.c.sent_at > func.now() - COUNTED_WITHIN),
        inside & (status == "PENDING"),
        inside & (status == "FAILED"),
        ~inside | ((status == "SENT") & ~sent),
    )
    query = (
        select(outbox.c.provider, outbox.c.event_type)
        .add_columns(*(func.coalesce(func.sum(outbox.c.billable).filter(part), 0) for part in parts))
        .where(outbox.c.payer_id == payer_id, _INDEXED, outbox.c.occurred_at < period.end)
        .group_by(outbox.c.provider, outbox.c.event_type)
    )
    # Kill Bill moves usage from before the first subscription up to its start.
    if snapshot.phases[0].since < period.start:
        query = query.where(outbox.c.occurred_at >= period.start - _EDGE)
    return {(name, meter): Delivery(*sums) for name, meter, *sums in await connection.execute(query)}


async def metered(
    connection: AsyncConnection, payer_id: str, snapshot: Snapshot, period: Window
) -> tuple[dict[str, Metered], dict[str, int]]:
    """By meter; and by reason, how many events only shadow enforcement let through."""
    usage, at = period_usage.c, outbox.c.occurred_at
    totals = await connection.execute(
        select(usage.event_type, func.sum(usage.used), func.sum(usage.drawn), func.sum(usage.billable))
        .where(usage.payer_id == payer_id, usage.period_start == period.start)
        .group_by(usage.event_type)
    )
    trials = [
        and_(at >= phase.since, at < following.since)
        for phase, following in pairwise(snapshot.phases)
        if phase.trial
    ]
    on_trial, unsent = (
        or_(false(), *trials),
        func.sum(func.greatest(outbox.c.quantity - outbox.c.billable, 0)),
    )
    events = await connection.execute(
        select(outbox.c.event_type, outbox.c.would_block, func.count())
        .add_columns(unsent.filter(outbox.c.imported), unsent.filter(on_trial))
        .where(outbox.c.payer_id == payer_id, _INDEXED, at >= period.start, at < period.end)
        .where(outbox.c.generation != SHADOW)
        .group_by(outbox.c.event_type, outbox.c.would_block)
    )
    would_block: Counter[str] = Counter()
    known: dict[tuple[str, Cause], Decimal] = {}
    for meter, reason, count, imported, tried in events:
        if reason:
            would_block[reason] += count
        known[meter, "imported"] = known.get((meter, "imported"), ZERO) + (imported or ZERO)
        known[meter, "trial"] = known.get((meter, "trial"), ZERO) + (tried or ZERO)

    found = {}
    for meter, used, drawn, billable in totals:
        left = used - billable
        causes: list[tuple[Cause, Decimal]] = [
            ("grants", drawn),
            ("imported", known.get((meter, "imported"), ZERO)),
            ("trial", known.get((meter, "trial"), ZERO)),
            ("overrides" if _overridden(meter, snapshot, period) else "included", left),
        ]
        found[meter] = Metered(used)
        for cause, most in causes:
            if (part := min(left, most)) > 0:
                found[meter].kept_back[cause], left = part, left - part
    return found, dict(would_block)


def _overridden(meter: str, snapshot: Snapshot, period: Window) -> bool:
    return meter in snapshot.provider_values.limits or any(
        each.key == meter and (each.expires_at or period.end) > period.start for each in snapshot.overrides
    )
