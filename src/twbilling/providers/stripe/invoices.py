"""Reading invoices: their lines, which are overdue, and how they are shown."""

from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from typing import Literal

from stripe.params import InvoiceListParams

from twbilling.catalog.model import Catalog
from twbilling.providers.protocol import Invoice, InvoiceLine
from twbilling.providers.stripe import names, wire
from twbilling.providers.stripe.client import Client
from twbilling.providers.stripe.holdings import Holdings

QUANTITY = "twbilling_quantity"
PRICE = "twbilling_price"


async def with_lines(client: Client, params: InvoiceListParams) -> list[wire.Invoice]:
    """Newest first. A listed invoice carries only its first few lines."""
    found = await client.every(wire.Invoice, client.v1.invoices.list_async, params)
    for invoice in found:
        if invoice.lines.has_more:
            method = partial(client.v1.invoices.line_items.list_async, invoice.id)
            invoice.lines = wire.Page(await client.every(wire.Line, method, {}))
    return found


async def of_subscription(client: Client, subscription_id: str) -> list[wire.Invoice]:
    return await with_lines(client, {"subscription": subscription_id})


async def fees(client: Client, lines: list[wire.Line]) -> list[wire.Line]:
    """The lines that charge, or give back, a stretch of time."""
    found = []
    for line in lines:
        price = await client.price(line.price_id) if line.price_id else None
        if price and price.recurring and not price.metered:
            found.append(line)
    return found


def overdue_since(invoice: wire.Invoice, held: Holdings) -> datetime | None:
    """None unless it is a debt of the organization's whose payment is known to have failed."""
    if invoice.status != "open" or not invoice.amount_remaining:
        return None
    subscription = next((each for each in held.own if each.id == invoice.subscription_id), None)
    # Usage with no subscription behind it is invoiced, but nobody has promised to pay for it.
    if subscription is None and invoice.metadata.get(names.PURPOSE) != "final":
        return None
    in_good_standing = subscription is not None and subscription.status in ("active", "trialing")
    if subscription and not subscription.ours and in_good_standing and not invoice.next_payment_attempt:
        return None  # given up on before the import, and Stripe has let the subscription go on
    if invoice.due_date:
        due = names.instant(invoice.due_date)
        return due if due <= datetime.now(UTC) else None
    # A bank debit stays open for days without having failed.
    collecting = invoice.auto_advance and not invoice.next_payment_attempt
    if not invoice.attempt_count or (collecting and (in_good_standing or subscription is None)):
        return None
    return names.instant(invoice.status_transitions.finalized_at or invoice.created)


async def shown(client: Client, catalog: Catalog, invoice: wire.Invoice, held: Holdings) -> Invoice:
    status: Literal["open", "paid", "past_due", "void"] = "void"
    if invoice.status == "paid":
        status = "paid"
    elif invoice.status != "void":
        status = "past_due" if invoice.status == "uncollectible" or overdue_since(invoice, held) else "open"
    lines = [await _line(client, catalog, line, invoice.currency) for line in invoice.lines.data]
    if rest := invoice.total - sum(line.net for line in invoice.lines.data):
        lines.append(InvoiceLine("other", "Tax", names.from_cents(rest, invoice.currency)))
    if invoice.credited:
        lines.append(InvoiceLine("other", "Credited", names.from_cents(-invoice.credited, invoice.currency)))
    return Invoice(
        invoice.id,
        names.instant(invoice.status_transitions.finalized_at or invoice.created),
        status,
        invoice.currency.upper(),
        names.from_cents(invoice.total - invoice.credited, invoice.currency),
        tuple(lines),
        names.instant(invoice.period_start),
        names.instant(invoice.period_end),
        invoice.hosted_invoice_url,
    )


async def _line(client: Client, catalog: Catalog, line: wire.Line, currency: str) -> InvoiceLine:
    price = await client.price(line.price_id) if line.price_id else None
    about = price.metadata if price and price.recurring else line.metadata
    plan_code, meter = about.get(names.PLAN), about.get(names.METER)
    kind: Literal["fee", "overage", "passthrough", "other"] = "other"
    if meter:
        plans = [catalog.plans[plan_code]] if plan_code in catalog.plans else catalog.plans.values()
        at_cost = any(meter in plan.quotas and plan.quotas[meter].unit_price for plan in plans)
        kind = "passthrough" if at_cost else "overage"
    elif price and price.recurring and not price.metered:
        kind = "fee"
    quantity = Decimal(about[QUANTITY]) if QUANTITY in about else line.quantity_decimal
    return InvoiceLine(
        kind,
        line.description or "",
        names.from_cents(line.net, currency),
        names.instant(line.period.start),
        names.instant(line.period.end),
        plan_code,
        meter,
        quantity if meter else None,
        Decimal(about[PRICE]) if PRICE in about else None,
    )
