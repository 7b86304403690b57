"""Imports usage: this period's totals, single events, and the levels of gauges."""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal

from msgspec import Struct

from twbilling.catalog.model import TENANT_METER
from twbilling.catalog.store import Shared
from twbilling.core.amounts import ZERO, decimal_text
from twbilling.core.errors import BillingError, UnavailableError
from twbilling.cutover.importing.cells import Cells
from twbilling.cutover.importing.columns import Columns
from twbilling.cutover.importing.existing import Counted, counted
from twbilling.cutover.importing.passes import Tally
from twbilling.cutover.importing.scratch import Scratch
from twbilling.db.engine import Database
from twbilling.usage.commands import MAX_BACKDATING, MAX_POSTDATING, Import, event_key
from twbilling.usage.writer import UsageWriter

FIELDS = {
    "organization_id": ("organization", "org", "org id"),
    "meter": ("event type", "metric"),
    "quantity": ("qty", "count", "used", "total", "level"),
    "business_id": ("event id",),
    "occurred_at": ("timestamp", "date", "day", "as of"),
    "billed": ("already billed", "is billed", "invoiced"),
}


class UsageRow(Struct, array_like=True):
    number: int
    organization_id: str
    meter: str
    quantity: Decimal
    business_id: str
    occurred_at: datetime | None
    billed: bool
    gauge: bool

    @property
    def key(self) -> str:
        return event_key(self.organization_id, self.meter, self.business_id)


class UsageImporter:
    def __init__(
        self, database: Database, shared: Shared, writer: UsageWriter, renamed: Sequence[str], *, billed: bool
    ) -> None:
        self.columns = Columns(FIELDS, ["organization_id", "meter", "quantity"], renamed)
        self.scratch = Scratch(UsageRow)
        self._database = database
        self._shared = shared
        self._writer = writer
        self._billed = billed

    def parse(self, cells: Cells) -> UsageRow | None:
        id, meter = cells.organization_id("organization_id"), cells.text("meter", self._meter)
        quantity, at = cells.number("quantity"), cells.instant("occurred_at")
        business_id, billed = cells.business_id("business_id"), cells.flag("billed")
        if cells.refused or id is None or meter is None or quantity is None:
            return None
        gauge = self._shared.book.catalog.meters[meter].kind == "gauge"
        if gauge and business_id:
            cells.refuse("business_id", f"{meter} is a gauge: give its level, in one row with no id")
        # A total's id names no period, so that an old file can never seed a later one.
        own_id = f"import:{at.isoformat() if at else 'total'}"
        if gauge:
            self.scratch.claim("meter", f"{id} {meter}", cells.row.number)
            own_id += f":level:{decimal_text(quantity)}"
        else:
            field, which = ("business_id", business_id) if business_id else ("meter", at and at.isoformat())
            self.scratch.claim(field, f"{id} {meter} {which or ''}".rstrip(), cells.row.number)
        billed = self._billed if billed is None else billed
        return UsageRow(cells.row.number, id, meter, quantity, business_id or own_id, at, billed, gauge)

    def _meter(self, text: str) -> str:
        meters = self._shared.book.catalog.meters
        names = [text] if text in meters else [name for name in meters if name.casefold() == text.casefold()]
        if len(names) != 1:
            raise ValueError(f"is not a meter. The catalog has: {', '.join(meters)}")
        if names[0] == TENANT_METER and meters[TENANT_METER].kind == "gauge":
            raise ValueError("counts child organizations, and cannot be imported")
        return names[0]

    async def check_clashes(self) -> None:
        self.scratch.refuse_clashes("Give one total or level, or give each event a business_id of its own")

    async def check(self, items: Sequence[UsageRow]) -> None:
        now, plans = self._shared.clock.now(), self._shared.book.catalog.plans
        for row, found in await self._compare(items):
            at, plan = row.occurred_at, plans.get(found.plan_code or "")
            quota = plan and plan.quotas.get(row.meter)
            if not found.known:
                cause = f"there is no organization {row.organization_id}. Import organizations first"
                self.scratch.refuse(row.number, "organization_id", cause)
            elif found.recorded is not None or not (row.quantity or row.gauge):
                continue
            elif at and (at > now + MAX_POSTDATING or (at < now - MAX_BACKDATING and not row.gauge)):
                span = f"{MAX_BACKDATING.days} days up to {now:%Y-%m-%dT%H:%M:%SZ}"
                self.scratch.refuse(
                    row.number, "occurred_at", f"{at:%Y-%m-%dT%H:%M:%SZ} is not in the {span}"
                )
            elif not at and quota and quota.per == "day":
                cause = f"{row.meter} has a daily limit, which this would use up today. Give the day"
                self.scratch.refuse(row.number, "occurred_at", cause)

    async def write(self, items: Sequence[UsageRow], tally: Tally, *, dry_run: bool) -> None:
        events: list[tuple[UsageRow, Import]] = []
        for row, found in await self._compare(items):
            if reason := _reason_to_leave(row, found):
                self.scratch.leave(row.number, row.organization_id, reason)
            elif found.recorded is None and (event := _event(row, found)):
                events.append((row, event))
            else:
                tally.outcomes["unchanged"] += 1
        commands = [event for _, event in events]
        results = ["recorded"] * len(events) if dry_run or not events else await self._writer.submit(commands)
        for (row, _), result in zip(events, results, strict=True):
            if isinstance(result, UnavailableError):
                raise result
            if isinstance(result, BillingError):
                self.scratch.leave(row.number, row.organization_id, result.detail)
            elif result == "duplicate":
                tally.outcomes["unchanged"] += 1
            else:
                tally.outcomes["recorded"] += 1
                tally.details[f"{row.meter}, {'billed already' if row.billed else 'not billed yet'}"] += 1
                if not row.billed:
                    tally.sums[row.meter] += row.quantity

    async def _compare(self, rows: Sequence[UsageRow]) -> list[tuple[UsageRow, Counted]]:
        found = await counted(self._database, [(row.organization_id, row.meter, row.key) for row in rows])
        return list(zip(rows, found, strict=True))


def _reason_to_leave(row: UsageRow, found: Counted) -> str | None:
    if not row.gauge:
        if found.recorded in (None, row.quantity):
            return None
        assert found.recorded is not None
        return f"{row.meter} has {row.business_id!r} already, with quantity {decimal_text(found.recorded)}"
    changed_at = found.level_changed_at
    if found.recorded is not None or changed_at is None or found.level == row.quantity:
        return None
    if row.occurred_at and row.occurred_at > changed_at:
        return None
    return (
        f"{row.meter} became {decimal_text(found.level or ZERO)} at {changed_at:%Y-%m-%dT%H:%M:%SZ}. "
        "Count again, and give the time of the count as occurred_at"
    )


def _event(row: UsageRow, found: Counted) -> Import | None:
    # A level goes in as a change: unlike SetLevel, that can be marked as billed, and is remembered.
    quantity = row.quantity - (found.level or ZERO) if row.gauge else row.quantity
    at = None if row.gauge else row.occurred_at
    event = Import(
        row.organization_id, row.meter, row.business_id, row.key, quantity, occurred_at=at, billed=row.billed
    )
    return event if quantity else None
