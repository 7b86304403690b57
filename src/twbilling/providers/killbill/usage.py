"""Delivers usage so that Kill Bill counts it once, in the right period and under the right plan."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from hashlib import sha256

from twbilling.core.amounts import WIDE, ZERO, plain
from twbilling.core.periods import DAY, add_months, midnight
from twbilling.providers.killbill import wire
from twbilling.providers.killbill.client import KillBillClient
from twbilling.providers.killbill.invoices import read_invoices
from twbilling.providers.killbill.names import Names
from twbilling.providers.killbill.wire import Code, instant, start_of, whole_second
from twbilling.providers.protocol import ProviderRefusedError, UsageBatch

# A record's amount is a decimal(18,9).
MAX_AMOUNT = Decimal(999_999_999)
MAX_BATCH_QUANTITY = 10**13
MAX_TRACKING_ID_LENGTH = 128
# Kill Bill cannot be asked for a tracking id, so each batch carries one record of a unit named after it.
# It is dated before any subscription, where invoicing never looks.
RECEIPT_DATE = datetime(2000, 1, 1, tzinfo=UTC)

_SECOND = timedelta(seconds=1)


async def send_usage(
    client: KillBillClient,
    names: Names,
    subscription: wire.Subscription,
    batch: UsageBatch,
    late_periods: int,
) -> None:
    with client.alone(f"usage:{subscription.subscription_id}:{batch.id}"):
        obstacle = await _obstacle(client, subscription, batch, late_periods)
        if obstacle is None:
            reply = await client.call("POST", "/usages", json=_body(names, subscription, batch))
            # An empty 400 means it was cancelled a moment ago; the next try sees that and says so.
            if reply.code != Code.DUPLICATE_TRACKING_ID:
                reply.require_ok()
        elif not await _has_receipt(client, subscription, batch):
            raise ProviderRefusedError(obstacle, final=True)
    if subscription.ended:
        # No renewal is coming that would pick this usage up. A 404 means that nothing was left to invoice.
        reply = await client.call("POST", "/invoices", {"accountId": str(subscription.account_id)}, text=b"")
        if reply.status != 404:
            reply.require_ok()


def interval_start(subscription: wire.Subscription, at: datetime) -> datetime:
    """Where Kill Bill starts adding up the usage around `at`: the period's start or a later plan change."""
    changes = [run.effective_date for run in subscription.runs if run.effective_date <= at]
    return max(subscription.billing_start_date, subscription.period_at(at).start, *changes)


def record_date(subscription: wire.Subscription, at: datetime) -> datetime:
    """A second early, so that a plan change later in the same second does not claim the units.

    Usage from before the subscription's start, which Kill Bill would accept and never bill, moves up to it.
    """
    return max(whole_second(at) - _SECOND, interval_start(subscription, at))


def _body(names: Names, subscription: wire.Subscription, batch: UsageBatch) -> dict[str, object]:
    totals: dict[str, dict[datetime, Decimal]] = defaultdict(lambda: defaultdict(Decimal))
    for event in batch.events:
        by_date = totals[names.units.get(event.event_type, event.event_type)]
        date = record_date(subscription, event.occurred_at)
        by_date[date] = WIDE.add(by_date[date], event.quantity)
    totals[_receipt_unit(batch)][RECEIPT_DATE] = Decimal(1)
    fits = len(batch.id) <= MAX_TRACKING_ID_LENGTH and batch.id.isascii() and batch.id.isprintable()
    return {
        "subscriptionId": subscription.subscription_id,
        "trackingId": batch.id if fits else _receipt_unit(batch),
        "unitUsageRecords": [
            {
                "unitType": unit,
                "usageRecords": [
                    {"recordDate": instant(date), "amount": part}
                    for date, total in by_date.items()
                    for part in _split(total)
                ],
            }
            for unit, by_date in totals.items()
        ],
    }


def _split(amount: Decimal) -> Iterator[Decimal]:
    while amount > ZERO:
        yield plain(min(amount, MAX_AMOUNT))
        amount -= MAX_AMOUNT


async def _obstacle(
    client: KillBillClient, subscription: wire.Subscription, batch: UsageBatch, late_periods: int
) -> str | None:
    """Why Kill Bill could never bill this batch."""
    dates = [event.occurred_at for event in batch.events]
    end = subscription.cancelled_date
    if end is not None and whole_second(max(dates)) > end:
        return f"Usage of {instant(max(dates))} is dated after its subscription ended, at {instant(end)}"
    if sum(event.quantity for event in batch.events) > MAX_BATCH_QUANTITY:
        return "The batch holds over 10^13 units, more than Kill Bill can be sent at once"

    # Kill Bill looks back from the newest usage it has invoiced, which is rarely worth asking for.
    oldest = interval_start(subscription, min(dates))
    if oldest >= _months_before(midnight(await client.now()), late_periods):
        return None
    invoiced = [
        start_of(item.end_date)
        for invoice in await read_invoices(client, subscription.account_id)
        for item in invoice.items or ()
        if item.item_type == "USAGE" and item.end_date and invoice.status != "VOID"
    ]
    if invoiced and oldest < _months_before(max(invoiced), late_periods):
        return (
            f"Usage of {instant(min(dates))} is too late: Kill Bill bills only the last {late_periods} "
            "closed periods, so charge it by hand"
        )
    return None


def _months_before(at: datetime, months: int) -> datetime:
    """One month at a time, as Kill Bill does, so 31 March less two months is 28 January."""
    for _ in range(months):
        at = add_months(at, -1)
    return at


def _receipt_unit(batch: UsageBatch) -> str:
    return f"twbilling-batch-{sha256(batch.id.encode()).hexdigest()[:32]}"


async def _has_receipt(client: KillBillClient, subscription: wire.Subscription, batch: UsageBatch) -> bool:
    path = f"/usages/{subscription.subscription_id}/{_receipt_unit(batch)}"
    dates = {"startDate": instant(RECEIPT_DATE), "endDate": instant(RECEIPT_DATE + DAY)}
    usage = await client.get(wire.RolledUpUsage, path, dates)
    return any(unit.amount for unit in usage.rolled_up_units)
