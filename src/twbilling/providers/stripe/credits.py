"""Gives back fees that Stripe has invoiced and the sidecar's arithmetic does not charge.

The amounts come from the invoices themselves, so discounts, other intervals and earlier changes are allowed for.
"""

from datetime import UTC, datetime
from fractions import Fraction
from functools import partial
from math import ceil

from stripe.params import CreditNoteCreateParams, InvoiceItemCreateParams

from twbilling.core.periods import Window, month_from
from twbilling.providers.protocol import Customer
from twbilling.providers.stripe import customers, invoices, names, wire
from twbilling.providers.stripe.client import Client


async def credit_unused(
    client: Client, customer: Customer, issued: list[wire.Invoice], at: datetime, *, refund: bool = False
) -> None:
    """Give back the UTC dates from that of `at` on, once for each invoice."""
    shares = []
    for invoice in issued:
        if invoice.status in ("draft", "open", "paid"):
            later = [line for line in invoice.lines.data if line.period.end > names.stamp(at)]
            shares.append((invoice, sum(_share(line, at) for line in await invoices.fees(client, later))))
    # A downgrade's invoice has given some of those days back already.
    left = ceil(sum(share for _, share in shares))
    for invoice, share in shares:
        if (cents := min(ceil(share), left)) > 0:
            left -= cents
            memo = f"Unused time from {at.astimezone(UTC):%Y-%m-%d}"
            await _credit(client, customer, invoice, cents, "unused", memo, refund=refund)


async def credit_part_day(client: Client, customer: Customer, held: wire.Subscription) -> None:
    """Stripe prorates a first period by the second, which can come to part of a day more than by dates."""
    start = names.instant(held.start_date)
    period = month_from(customer.anchor, start)
    if start.time() >= period.end.time().replace(microsecond=0):
        return
    for invoice in await invoices.of_subscription(client, held.id):
        if invoice.billing_reason != "subscription_create" or invoice.status != "paid":
            continue
        for line in await invoices.fees(client, invoice.lines.data):
            fee = (await client.price(line.price_id or "")).unit_amount
            if fee and line.amount and line.period.start == held.start_date:
                due = fee * _days(Window(start, period.end)) // _days(period)
                if (cents := (line.amount - due) * line.net // line.amount) > 0:
                    await _credit(client, customer, invoice, cents, "part_day", "Proration by whole days")


def _days(window: Window) -> int:
    return (window.end.date() - window.start.date()).days


def _share(line: wire.Line, at: datetime) -> Fraction:
    whole = Window(names.instant(line.period.start), names.instant(line.period.end))
    if at.astimezone(UTC).date() <= whole.start.date():
        return Fraction(line.net)
    return Fraction(line.net * _days(Window(at.astimezone(UTC), whole.end)), _days(whole))


async def _credit(
    client: Client,
    customer: Customer,
    invoice: wire.Invoice,
    cents: int,
    purpose: str,
    memo: str,
    *,
    refund: bool = False,
) -> None:
    """A draft gets a negative line, so that no card is charged for it. Any other gets a credit note."""
    mark = names.digest(purpose, invoice.id)
    if any(line.metadata.get(names.MARK) == mark for line in invoice.lines.data):
        return
    if invoice.status == "draft":
        item: InvoiceItemCreateParams = {
            "customer": customers.id_of(customer),
            "invoice": invoice.id,
            "amount": -cents,
            "currency": invoice.currency,
            "description": memo,
            "metadata": {names.MARK: mark},
        }
        await client.create(wire.Thing, f"line-{mark}", partial(client.v1.invoice_items.create_async, item))
        return
    service = client.v1.credit_notes
    notes = (
        await client.every(wire.Thing, service.list_async, {"invoice": invoice.id})
        if invoice.credited
        else []
    )
    if untaxed := invoice.total_excluding_tax:
        cents = cents * invoice.total // untaxed
    cents = min(cents, invoice.total - invoice.credited)
    if cents <= 0 or any(note.metadata.get(names.MARK) == mark for note in notes):
        return
    note: CreditNoteCreateParams = {
        "invoice": invoice.id,
        "amount": cents,
        "memo": memo,
        "metadata": {names.MARK: mark},
    }
    paid = max(0, cents - invoice.amount_remaining)
    if refunded := min(paid, invoice.amount_paid) if refund else 0:
        note["refund_amount"] = refunded
    if paid > refunded:
        note["credit_amount"] = paid - refunded
    await client.create(wire.Thing, f"note-{mark}", partial(service.create_async, note))
