"""Where an organization stands in a quota, and what more of it would cost."""

from collections import defaultdict
from datetime import datetime
from decimal import Decimal

from msgspec import Struct

from twbilling.core.amounts import WIDE, ZERO, add_cost
from twbilling.core.periods import Window
from twbilling.entitlements.account import POOL, Account, Grant
from twbilling.entitlements.terms import Allowance, Terms


class Position(Struct, gc=False):
    window: Window
    used: Decimal
    reserved: Decimal
    limit: Decimal | None
    """The allowance and the grants together."""
    counted: Decimal
    """How far charging has come: a counter's use less what grants covered, or a gauge's peak."""
    granted: Decimal
    """What grants still cover beyond `counted`."""


class Split(Struct, gc=False):
    """How some new units are paid for."""

    drawn: Decimal
    charged: Decimal
    billable: Decimal


def usable_grants(account: Account, terms: Terms, allowance: Allowance, at: datetime) -> list[Grant]:
    return [
        grant
        for grant in account.grants
        if grant.event_type == allowance.meter
        and grant.holds_at(at)
        and (allowance.pooled or grant.organization_id == terms.organization_id)
    ]


def position_in(
    account: Account, terms: Terms, allowance: Allowance, at: datetime, held: Decimal | None = None
) -> Position:
    """`held` spares adding up the holds, for a caller that has."""
    meter, limit = allowance.meter, allowance.limit
    owner = POOL if allowance.pooled or not account.children else terms.organization_id
    window = terms.day if allowance.daily else terms.period
    key = (owner, meter, allowance.daily, window.start)
    used, drawn = account.used.get(key, ZERO), account.drawn.get(key, ZERO) if account.drawn else ZERO

    granted, reserved = ZERO, held or ZERO
    if account.grants:
        granted = sum((grant.remaining for grant in usable_grants(account, terms, allowance, at)), ZERO)
    # A live hold counts in whichever window is current, so one that spans a window's end counts in both.
    for hold in account.holds.values() if held is None else ():
        if hold.event_type == meter and at < hold.expires_at and owner in (POOL, hold.organization_id):
            reserved += hold.quantity

    if allowance.gauge:
        peak, included = used, limit or ZERO
        left = max(ZERO, included + granted - max(peak, included))
        level = account.levels.get((owner, meter), ZERO)
        return Position(window, level, reserved, None if limit is None else limit + granted, peak, left)

    if terms.snapshot.provider_values.used_elsewhere and allowance.pooled and not allowance.daily:
        used += terms.used_elsewhere(meter)
    if limit is not None and (granted or drawn):
        # A grant is always there to be used in full, even by an organization that is past its allowance.
        limit = max(limit + drawn, used) + granted if granted else limit + drawn
    return Position(window, used, reserved, limit, used - drawn, granted)


def position_then(account: Account, terms: Terms, allowance: Allowance, at: datetime) -> Position:
    """For usage reported late. What was used under later terms does not push it past the limit of its own."""
    position = position_in(account, terms, allowance, at)
    quota = (
        POOL if allowance.pooled or not account.children else terms.organization_id,
        allowance.meter,
        terms.period.start,
    )
    for (*of, since), counted in account.stretches.items():
        if at < since < position.window.end and tuple(of) == quota:
            position.counted = max(ZERO, position.counted - counted)
    return position


def growth(allowance: Allowance, position: Position, quantity: Decimal) -> Decimal:
    """The units that `quantity` adds for charging: on a gauge, only what raises the period's peak."""
    return max(ZERO, position.used + quantity - position.counted) if allowance.gauge else quantity


def split(allowance: Allowance, position: Position, units: Decimal) -> Split:
    """Take units from the allowance, then from grants; the rest is overage."""
    limit, start = allowance.limit, position.counted
    if limit is not None:
        within = max(ZERO, min(units, limit - start))
    else:
        # Where every unit is charged and none is limited, a grant has no allowance to wait for.
        within = units if allowance.unit_price is None else ZERO
    drawn = min(units - within, position.granted)

    if allowance.trial:
        return Split(drawn, ZERO, ZERO)
    if allowance.unit_price is not None:
        return Split(drawn, units - drawn, units - drawn)
    charged = ZERO if allowance.overage_price is None else units - within - drawn
    if allowance.overage_price is not None and allowance.provider_allowance is None:
        return Split(drawn, charged, charged)
    listed = allowance.listed_limit
    extra = ZERO if listed is None else max(ZERO, min(within, start + within - listed))
    return Split(drawn, charged, units - drawn - extra)


def cost(allowance: Allowance, position: Position, quantity: Decimal) -> Decimal:
    """What the holds and `quantity` more would be charged if all were used."""
    if not allowance.price:
        return ZERO
    units = growth(allowance, position, position.reserved + quantity)
    return add_cost(ZERO, split(allowance, position, units).charged, allowance.price)


def added_cost(allowance: Allowance, position: Position, quantity: Decimal) -> Decimal:
    return WIDE.subtract(cost(allowance, position, quantity), cost(allowance, position, ZERO))


def passes_cap(
    account: Account, terms: Terms, allowance: Allowance, position: Position, quantity: Decimal, now: datetime
) -> bool:
    """Whether `quantity` costs something, and would take the period's charges past the spend cap."""
    cap = account.snapshot.spend_cap
    if cap is None or not added_cost(allowance, position, quantity):
        return False
    held: defaultdict[tuple[str, str], Decimal] = defaultdict(Decimal)
    for hold in account.holds.values():
        if now < hold.expires_at and hold.event_type in terms.catalog.meters:
            pooled = terms.allowance(hold.event_type).pooled
            held[account.payer_id if pooled else hold.organization_id, hold.event_type] += hold.quantity
    held.pop((account.payer_id if allowance.pooled else terms.organization_id, allowance.meter), None)
    total = WIDE.add(account.spent.get(terms.period.start, ZERO), cost(allowance, position, quantity))
    for (owner, meter), reserved in held.items():
        if terms.allowance(meter).price:
            theirs = account.terms(terms.book, owner, now)
            other = theirs.allowance(meter)
            total = WIDE.add(total, cost(other, position_in(account, theirs, other, now, reserved), ZERO))
    return total > cap
