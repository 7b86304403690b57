"""What each provider still does for the sidecar, and so whether it can be switched off."""

from collections import Counter, defaultdict
from datetime import datetime
from typing import Any

from sqlalchemy import func, literal_column, select, text
from typing_extensions import TypedDict

from twbilling.core.wire import documented
from twbilling.db.pages import PageRequest, fetch_page
from twbilling.db.tables import subscriptions, usage_outbox
from twbilling.subscriptions.record import read_record
from twbilling.subscriptions.store import SubscriptionStore
from twbilling.usage.commands import MAX_BACKDATING

_MOVE = subscriptions.c.record["subscription"]["move"]
_LAST_LEFT = text("""
    SELECT provider, max(until) FROM (
        SELECT phase ->> 'provider' AS provider, lead(phase ->> 'provider') OVER later AS following,
               CAST(lead(phase ->> 'since') OVER later AS timestamptz) AS until
        FROM twbilling.subscriptions, jsonb_array_elements(snapshot -> 'phases') WITH ORDINALITY AS p (phase, n)
        WHERE record #>> '{subscription,moved_at}' IS NOT NULL
        WINDOW later AS (PARTITION BY payer_id ORDER BY n)) phases
    WHERE following <> provider AND until <= :now GROUP BY provider
""")


@documented
class ProviderUse(TypedDict):
    provider: str
    isDefault: bool
    """New organizations start on it."""
    bills: int
    leaving: int
    """Those of `bills` whose move away is scheduled."""
    shadowing: int
    arriving: int
    """Those whose move to it is scheduled."""
    callsWaiting: int
    usageWaiting: int
    usageFailed: int
    lateUsageUntil: datetime | None
    """Until then, an event may still be reported that is dated before a move away from it."""
    canSwitchOff: bool


async def census(store: SubscriptionStore) -> list[ProviderUse]:
    counts: dict[str, Counter[str]] = defaultdict(
        Counter, {name: Counter() for name in store.providers.by_name}
    )
    now = store.shared.clock.now()
    moves = select(
        subscriptions.c.provider,
        _MOVE["to"].astext.label("target"),
        _MOVE["at"].astext.is_not(None).label("set"),
    ).subquery()
    async with store.database.transaction() as connection:
        for name, target, scheduled, count in await connection.execute(
            select(moves.c.provider, moves.c.target, moves.c.set, func.count()).group_by(*moves.c)
        ):
            counts[name].update(bills=count, leaving=count if scheduled else 0)
            if target:
                counts[target]["arriving" if scheduled else "shadowing"] += count
        for status in "PENDING", "FAILED":
            rows = select(usage_outbox.c.provider, func.count()).group_by(usage_outbox.c.provider)
            # A literal, so that the partial index is used.
            for name, count in await connection.execute(
                rows.where(usage_outbox.c.status == literal_column(f"'{status}'"))
            ):
                counts[name][status] = count
        left: dict[str, Any] = dict((await connection.execute(_LAST_LEFT, {"now": now})).all())
    for name, count in (await _calls_waiting(store)).items():
        counts[name]["calls"] = count

    uses = []
    for name, has in sorted(counts.items()):
        late = left[name] + MAX_BACKDATING if name in left and now < left[name] + MAX_BACKDATING else None
        default = name == store.providers.default.name
        uses.append(
            ProviderUse(
                provider=name,
                isDefault=default,
                bills=has["bills"],
                leaving=has["leaving"],
                shadowing=has["shadowing"],
                arriving=has["arriving"],
                callsWaiting=has["calls"],
                usageWaiting=has["PENDING"],
                usageFailed=has["FAILED"],
                lateUsageUntil=late,
                canSwitchOff=not (default or late or has.total()),
            )
        )
    return uses


async def _calls_waiting(store: SubscriptionStore) -> Counter[str]:
    query = select(subscriptions.c.payer_id, subscriptions.c.record).where(
        subscriptions.c.sync_at.is_not(None)
    )
    waiting: Counter[str] = Counter()
    cursor = None
    while True:
        async with store.database.transaction() as connection:
            rows, cursor = await fetch_page(
                connection, query, [subscriptions.c.payer_id], PageRequest(cursor, 1000)
            )
        waiting.update(name for row in rows for name, _ in read_record(row.record).steps())
        if cursor is None:
            return waiting
