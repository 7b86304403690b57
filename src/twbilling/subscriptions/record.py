"""A payer's row in `subscriptions`: the record, the snapshot made from it, and the columns derived from both."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import msgspec
from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.catalog.pricebook import PriceBook
from twbilling.core.jsonio import as_stored
from twbilling.db.tables import organizations, subscriptions
from twbilling.entitlements.snapshot import Snapshot
from twbilling.providers.protocol import Customer, Provider
from twbilling.subscriptions.link import Link, deliverable_generation
from twbilling.subscriptions.state import Policy, Subscription

TRIAL_NOTICE = timedelta(days=3)


@dataclass(frozen=True, slots=True)
class Record:
    subscription: Subscription
    link: Link
    open_period: datetime
    """The start of the earliest period that has not been closed."""
    trial_announced: bool = False


def read_record(stored: object) -> Record:
    return msgspec.convert(stored, Record)


def policy_for(book: PriceBook, provider: Provider) -> Policy:
    can = provider.capabilities
    return Policy(
        book.catalog_for(provider.name), can.self_serve, can.escalates_dunning, can.remote, can.whole_days
    )


def columns(record: Record, snapshot: Snapshot, period_end: datetime) -> dict[str, Any]:
    sub = record.subscription
    coming = [phase for phase in snapshot.phases if phase.since > snapshot.as_of]
    due = [period_end, *(phase.since for phase in coming)]
    if sub.pending and sub.pending.state == "scheduled":
        due.append(sub.pending.at)
    if sub.trial and not record.trial_announced:
        due.append(sub.trial.ends_at - TRIAL_NOTICE)
    needed = {sub.plan_code, sub.plan_in_force, sub.requested_plan, *(phase.plan_code for phase in coming)}
    return {
        "provider": snapshot.provider,
        "record": as_stored(record),
        "snapshot": as_stored(snapshot),
        "plan_code": sub.plan_in_force,
        "status": sub.status,
        "plan_codes": sorted(code for code in needed if code),
        "customer_id": record.link.customer_id,
        "deliverable_generation": deliverable_generation(sub, record.link),
        "due_at": min(due),
    }


async def read_customers(
    connection: AsyncConnection, payer_ids: Collection[str], currency: str
) -> dict[str, Customer]:
    rows = await connection.execute(
        select(organizations.c.id, organizations.c.name, organizations.c.email, subscriptions.c.record)
        .join_from(organizations, subscriptions)
        .where(organizations.c.id.in_(payer_ids))
    )
    return {
        row.id: as_customer(row.id, read_record(row.record), currency, row.name, row.email) for row in rows
    }


def as_customer(
    payer_id: str, record: Record, currency: str, name: str | None, email: str | None
) -> Customer:
    link, anchor = record.link, record.subscription.cycles[-1].anchor
    return Customer(
        payer_id,
        anchor,
        currency,
        name,
        email,
        link.customer_id,
        link.subscription_id,
        max(0, link.generation),
        link.ids,
    )
