"""Invoices, statements and estimates, as callers see them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from typing_extensions import TypedDict

from twbilling.core.amounts import money_text, plain
from twbilling.core.wire import Money, Number, documented
from twbilling.providers import protocol


@documented
class Line(TypedDict):
    kind: Literal["fee", "overage", "passthrough", "other"]
    description: str
    planCode: str | None
    eventType: str | None
    quantity: Number | None
    unitPrice: Money | None
    amount: Money
    periodStart: datetime | None
    periodEnd: datetime | None


@documented
class Invoice(TypedDict):
    """The provider's invoice or, with no payment processor, the sidecar's statement."""

    id: str
    organizationId: str
    issuedAt: datetime
    periodStart: datetime | None
    periodEnd: datetime | None
    status: Literal["open", "paid", "past_due", "void"]
    currency: str
    total: Money
    lines: list[Line]
    url: str | None


def lines_view(lines: Sequence[protocol.InvoiceLine], currency: str) -> list[Line]:
    return [
        {
            "kind": line.kind,
            "description": line.description,
            "planCode": line.plan_code,
            "eventType": line.event_type,
            "quantity": None if line.quantity is None else plain(line.quantity),
            "unitPrice": None if line.unit_price is None else money_text(line.unit_price, currency),
            "amount": money_text(line.amount, currency),
            "periodStart": line.period_start,
            "periodEnd": line.period_end,
        }
        for line in lines
    ]


def invoice_view(organization_id: str, invoice: protocol.Invoice) -> Invoice:
    return {
        "id": invoice.id,
        "organizationId": organization_id,
        "issuedAt": invoice.issued_at,
        "periodStart": invoice.period_start,
        "periodEnd": invoice.period_end,
        "status": invoice.status,
        "currency": invoice.currency,
        "total": money_text(invoice.total, invoice.currency),
        "lines": lines_view(invoice.lines, invoice.currency),
        "url": invoice.url,
    }
