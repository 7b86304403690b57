"""Posts usage to one account: its counts, grants, gauges and holds, and the rows that store them."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from msgspec.structs import replace

from twbilling.catalog.pricebook import PriceBook
from twbilling.core.amounts import ZERO, add_cost
from twbilling.core.periods import period_of
from twbilling.entitlements.account import Account, Gauge, Hold
from twbilling.entitlements.position import Position, Split, growth, position_in, split, usable_grants
from twbilling.entitlements.snapshot import LOCAL
from twbilling.entitlements.terms import Allowance, Terms
from twbilling.entitlements.views import quota
from twbilling.journal.messages import Announcement, EventType, event_body
from twbilling.providers.protocol import SHADOW
from twbilling.usage.commands import SHADOW_PREFIX, Event, Import
from twbilling.usage.writes import DayRow, EventRow, KeyRow, PeriodRow, Pricing, Writes

_FREE = Split(ZERO, ZERO, ZERO)


@dataclass(frozen=True, slots=True)
class Options:
    shadow: bool = False
    announce: bool = False


class Posting:
    """Changes `account`, which must be a fork, and adds the matching rows to `writes`."""

    def __init__(
        self, account: Account, book: PriceBook, now: datetime, options: Options, writes: Writes
    ) -> None:
        self.account = account
        self.book = book
        self.now = now
        self.changed = False
        self._options = options
        self._writes = writes
        self._earlier_terms: dict[str, Terms] = {}

    def terms_at(self, organization_id: str, at: datetime) -> Terms:
        known = self._earlier_terms.get(organization_id)
        if known is None or not known.since <= at < known.until:
            known = Terms(
                self.book, self.account.snapshot, self.account.payer_id, organization_id, at, backdated=True
            )
            self._earlier_terms[organization_id] = known
        return known

    def post(
        self,
        event: Event,
        terms: Terms,
        allowance: Allowance,
        position: Position,
        at: datetime,
        held: Decimal | None,
    ) -> None:
        change = units = event.quantity
        if allowance.gauge:
            own = (event.organization_id, event.event_type)
            before = self.account.levels.get(own, ZERO)
            change = max(change, -before)
            units = growth(allowance, position, change) if change > 0 else ZERO
            self._set_gauge(
                Gauge(self.account.payer_id, own[1], own[0], before + change, at, terms.period.start)
            )
        self._add(event, terms, allowance, position, at, change, units, held)

    def note_block(self, key: str, reason: str) -> None:
        """Mark the event just posted as one that only shadow enforcement let through."""
        next(row for row in reversed(self._writes.events) if row.idempotency_key == key).would_block = reason

    def carry_gauges(self) -> None:
        """Start each new period's peak at the level that the period began with."""
        cycles = self.account.snapshot.cycles
        current = self.account.terms(self.book, self.account.payer_id, self.now).period.start
        for gauge in list(self.account.gauges.values()):
            if gauge.counted_period >= current or not gauge.level or not self.is_gauge(gauge.event_type):
                continue
            start = gauge.counted_period
            while (start := period_of(cycles, start).end) <= current:
                terms = self.terms_at(gauge.organization_id, start)
                if terms.phase.paid_plan or terms.phase.trial:
                    allowance = terms.allowance(gauge.event_type)
                    position = position_in(self.account, terms, allowance, start)
                    event = own_event(
                        gauge.organization_id, gauge.event_type, f"carried:{start:%Y%m%dT%H%M%SZ}", ZERO
                    )
                    self._add(event, terms, allowance, position, start, ZERO, gauge.level, None)
            self._set_gauge(replace(gauge, counted_period=current))

    def is_gauge(self, meter: str) -> bool:
        meters = self.book.catalog.meters
        return meter in meters and meters[meter].kind == "gauge"

    def put_hold(self, hold: Hold) -> None:
        self._touch()
        self.account.put_hold(hold)
        self._writes.holds[hold.idempotency_key] = hold

    def drop_hold(self, key: str) -> None:
        del self.account.holds[key]
        self._writes.holds.pop(key, None)
        self._writes.dropped_holds.append(KeyRow(self.account.payer_id, key))
        self._touch()

    def pick(self, key: str, error: str | None) -> None:
        """Take a row out of the inbox, or leave it there marked with why it cannot be counted."""
        self._touch()
        self._writes.picked.append(KeyRow(self.account.payer_id, key, error))

    def announce(self, terms: Terms, allowance: Allowance, position: Position) -> None:
        """Tell the backend of a quota's warning and of its end, once for each window and limit."""
        limit, account = position.limit, self.account
        if not self._options.announce or not limit or position.used < limit * terms.catalog.warn_at:
            return
        owner = account.payer_id if allowance.pooled else terms.organization_id
        types: list[EventType] = (
            ["quota.warning", "quota.exhausted"] if position.used >= limit else ["quota.warning"]
        )
        for type in types:
            key = f"{type}:{owner}:{allowance.meter}:{position.window.start:%Y%m%dT%H%M%SZ}:{limit.normalize():f}"
            if key not in account.announced:
                account.announced |= {key}
                body = event_body(
                    type, self.now, owner, quota=quota(account, terms, allowance.meter, self.now)
                )
                self._writes.announcements.append(Announcement(account.payer_id, key, body))

    def _add(
        self,
        event: Event,
        terms: Terms,
        allowance: Allowance,
        position: Position,
        at: datetime,
        change: Decimal,
        units: Decimal,
        held: Decimal | None,
    ) -> None:
        """`change` is what the day's total gains, and `units` what the period's does."""
        self._touch()
        account, writes, phase = self.account, self._writes, terms.phase
        payer_id, id, meter = account.payer_id, event.organization_id, allowance.meter
        imported = isinstance(event, Import)
        billed = isinstance(event, Import) and event.billed
        paid = split(allowance, position, units) if phase.plan_code and not billed else _FREE
        drawn = ZERO if allowance.gauge else paid.drawn  # a gauge's grant is room, and is not used up
        if drawn:
            self._draw(terms, allowance, drawn, at)
        price = allowance.price
        if price and paid.charged:
            account.spend(terms.period.start, add_cost(ZERO, paid.charged, price))
        account.count(id, meter, False, terms.period.start, units, drawn)
        account.count_stretch(id, meter, terms.period.start, terms.began, units - drawn)
        account.count(id, meter, True, terms.day.start, change, drawn)

        pricing: Pricing = (
            "none" if price is None else "overage" if allowance.unit_price is None else "passthrough"
        )
        key = (
            payer_id,
            terms.period.start,
            meter,
            id,
            phase.paid_since,
            terms.began,
            phase.provider,
            pricing,
            price or ZERO,
        )
        period = writes.periods.get(key)
        if period is None:
            period = writes.periods[key] = PeriodRow(*key, phase.plan_code, allowance.provider_allowance)
        period.used += units
        period.drawn += drawn
        period.charged += paid.charged
        period.billable += paid.billable

        day_key = (payer_id, terms.day.start.date(), meter, id)
        day = writes.days.get(day_key)
        if day is None:
            day = writes.days[day_key] = DayRow(*day_key)
        day.used += change
        day.drawn += drawn

        row = EventRow(
            payer_id, event.key, id, meter, event.business_id, event.quantity, allowance.unit, at,
            phase.plan_code, paid.charged, paid.billable, phase.provider, phase.generation,
            "PENDING" if paid.billable and phase.provider != LOCAL else "SENT",
            event.correlation_id, event.properties_json, held, price, imported,
        )  # fmt: skip
        writes.events.append(row)
        if phase.shadow and paid.billable and phase.shadow == account.snapshot.phase_at(self.now).shadow:
            copy = {
                "idempotency_key": SHADOW_PREFIX + event.key,
                "provider": phase.shadow,
                "generation": SHADOW,
            }
            writes.events.append(
                replace(row, **copy, status="PENDING", charged=ZERO, price=None, imported=False)
            )

    def _draw(self, terms: Terms, allowance: Allowance, quantity: Decimal, at: datetime) -> None:
        drawn = {}
        for grant in usable_grants(self.account, terms, allowance, at):
            if taken := min(quantity, grant.remaining):
                quantity -= taken
                drawn[grant] = replace(grant, remaining=grant.remaining - taken)
                self._writes.grants[grant.organization_id, grant.grant_id] = drawn[grant]
        self.account.grants = tuple(drawn.get(grant, grant) for grant in self.account.grants)

    def _set_gauge(self, gauge: Gauge) -> None:
        self._touch()
        self.account.set_gauge(gauge)
        self._writes.gauges[gauge.organization_id, gauge.event_type] = gauge

    def _touch(self) -> None:
        if not self.changed:
            self.changed = True
            # What an expired hold freed may now be used, so a replica with a slower clock must not honour it.
            for hold in list(self.account.holds.values()):
                if hold.expires_at <= self.now:
                    self.drop_hold(hold.idempotency_key)


def own_event(organization_id: str, meter: str, name: str, quantity: Decimal) -> Event:
    """An event of the sidecar's own, whose key no caller's can equal."""
    return Event(organization_id, meter, name, f"sys:{organization_id}:{meter}:{name}", quantity)


def opened(account: Account, book: PriceBook, now: datetime) -> Account:
    """The account as it will be once its gauges are carried into the current period."""
    posting = Posting(account.fork(), book, now, Options(), Writes())
    posting.carry_gauges()
    return posting.account
