"""Delivers usage so that it is counted once, and charged once: by a metered price or by an invoice item.

Stripe accepts a meter event that it will never charge for, and a period may close between two tries. So a
batch goes in parts that are the same on every try, and each part takes the road that is safe at that moment.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Literal

from twbilling.catalog.model import Catalog
from twbilling.core.amounts import WIDE, ZERO, decimal_text
from twbilling.core.periods import month_from
from twbilling.providers.protocol import SHADOW, Customer, ProviderRefusedError, UsageBatch
from twbilling.providers.stripe import customers, holdings, invoices, items, names, wire
from twbilling.providers.stripe.client import Client, StripeRefusedError
from twbilling.providers.stripe.meters import MINUTE, Meters, is_too_old, values, whole_minute

BATCH_SIZE = 100
# Stripe remembers an identifier for at least 24 hours.
REMEMBERED = timedelta(hours=23)
_CLOCK_SKEW_SECONDS = 600

Road = Literal["metered", "closed", "unrated"]
"""metered: a price will charge for the event. unrated: an item does, and the meter's twin counts it.
closed: a price would have charged for an earlier try, so an item does only if there was none."""


@dataclass(slots=True)
class Part:
    """One meter's usage in one second at one price."""

    id: str
    meter: str
    second: int
    price: Decimal
    quantity: Decimal = ZERO
    charged: Decimal = ZERO

    @property
    def mark(self) -> str:
        return self.id[: items.MARK_LENGTH]


def parts_of(customer: Customer, batch: UsageBatch) -> list[Part]:
    parts: dict[str, Part] = {}
    for event in batch.events:
        second, price = names.stamp(event.occurred_at), event.price or ZERO
        id = names.digest(customer.organization_id, batch.id, event.event_type, second, decimal_text(price))
        part = parts.setdefault(id, Part(id, event.event_type, second, price))
        part.quantity = WIDE.add(part.quantity, event.quantity)
        if price and batch.generation != SHADOW:
            part.charged = WIDE.add(part.charged, event.charged)
    return list(parts.values())


class Delivery:
    """One try at one batch."""

    def __init__(
        self, client: Client, meters: Meters, catalog: Catalog, customer: Customer, batch: UsageBatch
    ) -> None:
        self._client = client
        self._meters = meters
        self._catalog = catalog
        self._customer = customer
        self._customer_id = customers.id_of(customer)
        self._batch = batch
        self._subscriptions: list[wire.Subscription] = []
        self._drafts: list[wire.Invoice] | None = None
        self._in_doubt: list[Part] = []

    async def run(self) -> None:
        client, customer, parts = self._client, self._customer, parts_of(self._customer, self._batch)
        if self._batch.generation != SHADOW:
            self._subscriptions = await holdings.listed(client, customer)
        held = []
        if charged := [part.second for part in parts if part.charged]:
            held = await items.since(client, customer, names.instant(min(charged)))
        marked = {mark for item in held for mark in items.marks(item)}

        owed, unrated = [], []
        for part in parts:
            road, at = await self._road(part)
            if road == "unrated" or (road == "metered" and part.mark in marked):
                unrated.append(part)
                owed.append(part)
            elif part.mark not in marked and await self._send(part, at, road) and road == "closed":
                owed.append(part)
        await self._charge([part for part in owed if part.charged and part.mark not in marked], held)
        # After the items, so that a later try can tell which road these took.
        for part in unrated:
            await self._send(part, self._dated(part), "unrated")
        if self._in_doubt:
            first = self._in_doubt[0]
            raise ProviderRefusedError(
                f"Stripe may have had {decimal_text(first.quantity)} {first.meter} of "
                f"{names.instant(first.second):%Y-%m-%d %H:%M:%S} UTC for too long to notice a repeat. "
                "Compare the meter's events with the batch, and retry only if it is missing",
                final=True,
            )

    async def _road(self, part: Part) -> tuple[Road, int]:
        """Also gives the instant to date the meter event with."""
        covering = [each for each in self._subscriptions if _covers(each, part.second)]
        if not covering:
            return "unrated", part.second
        held = min(covering, key=lambda each: each.ended)
        item = next(
            (each for each in held.items.data if each.price.metadata.get(names.METER) == part.meter), None
        )
        counts_from = held.start_date
        if item and names.ADDED in item.metadata:
            counts_from = item.created
        # A second early, so that a change or a cancellation later in the same second does not lose the units.
        floor = counts_from if counts_from <= part.second else held.start_date
        at = max(self._dated(part, early_seconds=1), floor)
        if item is None and not part.charged:
            return "metered", at  # there is nothing to charge by either road
        closed_at = held.ended_at or max(counts_from, held.fee_item.current_period_start)
        if item and not held.ended and part.second >= closed_at:
            return "metered", max(at, closed_at)
        first_try = self._batch.first_tried_at
        if item and first_try and names.stamp(first_try) > closed_at + _CLOCK_SKEW_SECONDS:
            return "unrated", at
        return "metered" if await self._is_on_a_draft(held, part, at) else "closed", at

    def _dated(self, part: Part, early_seconds: int = 0) -> int:
        """Totals are read between whole minutes, so the minute of a renewal is left to the new period."""
        period = month_from(self._customer.anchor.replace(microsecond=0), names.instant(part.second))
        latest = whole_minute(names.stamp(period.end)) - 1
        return max(names.stamp(period.start), min(part.second - early_seconds, latest))

    async def _is_on_a_draft(self, held: wire.Subscription, part: Part, at: int) -> bool:
        """Stripe counts a closed period again when it finalizes the renewal's invoice."""
        client = self._client
        if self._drafts is None:
            self._drafts = await invoices.with_lines(
                client, {"customer": self._customer_id, "status": "draft"}
            )
        lines = [(draft, line) for draft in self._drafts for line in draft.lines.data]
        for draft, line in lines:
            if not line.price_id or line.proration or not line.period.start <= at < line.period.end:
                continue
            if (await client.price(line.price_id)).metadata.get(names.METER) != part.meter:
                continue
            if line.period.end != held.ended_at or await invoices.fees(client, draft.lines.data):
                return True
            # Whether it counts a last invoice again is not documented, so that is put beyond doubt.
            finalized = client.v1.invoices.finalize_invoice_async(draft.id, {"auto_advance": True})
            await client.call(wire.Thing, finalized)
            self._drafts.remove(draft)
            break
        return False

    async def _send(self, part: Part, at: int, road: Road) -> bool:
        """Returns whether this is the first that Stripe has of it."""
        name, first_try = names.event_name(part.meter, rated=road != "unrated"), self._batch.first_tried_at
        if first_try and datetime.now(UTC) - first_try > REMEMBERED:
            minute = whole_minute(at)
            counted = await self._meters.total(name, self._customer_id, minute, minute + MINUTE)
            if counted >= next(values(part.quantity)):
                self._in_doubt.append(part)
                return False
        try:
            return await self._meters.send(
                name, self._customer_id, part.id, part.quantity, at, keyed=road == "closed"
            )
        except StripeRefusedError as error:
            if road == "metered" or not is_too_old(error):
                raise
            return True

    async def _charge(self, parts: list[Part], held: list[wire.InvoiceItem]) -> None:
        catalog, customer = self._catalog, self._customer
        tabs: dict[items.Tab, dict[str, Decimal]] = defaultdict(dict)
        for part in parts:
            tabs[self._tab(part)][part.mark] = part.charged
        # A try that was cut off may have left an item that no invoice is coming for.
        loose = any(item.invoice is None for item in held) and not items.renews_monthly(self._subscriptions)
        for tab, quantities in tabs.items():
            label = catalog.label(tab.meter) if tab.meter in catalog.meters else tab.meter
            loose |= await items.add(
                self._client, customer, held, tab, label[0].upper() + label[1:], quantities
            )
        if loose:
            latest = max(event.occurred_at for event in self._batch.events)
            await items.see_invoiced(self._client, customer, month_from(customer.anchor, latest).end)

    def _tab(self, part: Part) -> items.Tab:
        anchor = self._customer.anchor.replace(microsecond=0)
        return items.Tab(part.meter, part.price, month_from(anchor, names.instant(part.second)))


def _covers(held: wire.Subscription, second: int) -> bool:
    """Whether a metered price of this subscription charges for that second, or once did."""
    if not held.ours or held.status.startswith("incomplete"):
        return False
    if held.metadata.get(names.ENDED_AS) == "duplicate":
        return False
    return held.start_date <= second and (held.ended_at is None or second <= held.ended_at)
