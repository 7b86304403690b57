"""Imports organizations: creates the new ones in bulk, linked to what they have at Stripe."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import func, text, update

from twbilling.core.errors import BillingError, UnavailableError
from twbilling.core.jsonio import as_stored, dump_json
from twbilling.cutover.importing import records
from twbilling.cutover.importing.adoption import adopt, differences, reason_to_leave
from twbilling.cutover.importing.cells import Cells
from twbilling.cutover.importing.columns import Columns
from twbilling.cutover.importing.existing import (
    IMPORTED,
    Existing,
    counted,
    existing_organizations,
    stripe_holders,
)
from twbilling.cutover.importing.organization_rows import (
    FIELDS,
    STRIPE,
    Choices,
    OrganizationRow,
    RowReader,
    Standing,
)
from twbilling.cutover.importing.passes import Tally
from twbilling.cutover.importing.scratch import Scratch
from twbilling.db.tables import subscriptions
from twbilling.entitlements.snapshot import LOCAL
from twbilling.journal.audit import Actor
from twbilling.providers.protocol import Provider
from twbilling.subscriptions.enrolment import Enrolment, Newcomer
from twbilling.subscriptions.record import NO_LINK, Record, policy_for
from twbilling.subscriptions.store import SubscriptionStore
from twbilling.usage.commands import Import, event_key
from twbilling.usage.writer import UsageWriter

OPEN_COST_ID = "import:open-cost"

_MARK = text(f"""
    INSERT INTO twbilling.audit (at, actor, action, payer_id, organization_id, reason, details)
    SELECT :now, :actor, '{IMPORTED}', key, key, :reason, value FROM jsonb_each(CAST(CAST(:rows AS text) AS jsonb))
""")


class OrganizationImporter:
    def __init__(
        self,
        store: SubscriptionStore,
        enrolment: Enrolment,
        writer: UsageWriter,
        choices: Choices,
        actor: Actor,
        renamed: Sequence[str],
    ) -> None:
        self.columns = Columns(FIELDS, ["id"], renamed)
        self.scratch = Scratch(OrganizationRow)
        self._store = store
        self._enrolment = enrolment
        self._writer = writer
        self._choices = choices
        self._actor = actor
        self._reader = RowReader(store.shared.book.catalog, store.providers, choices, self.scratch.claim)

    def parse(self, cells: Cells) -> OrganizationRow | None:
        return self._reader.parse(cells)

    async def check_clashes(self) -> None:
        if STRIPE in self._store.providers.by_name:
            async for holders in stripe_holders(self._store.database):
                self.scratch.held(holders)
        self.scratch.refuse_clashes("It can belong to one row only")

    async def check(self, items: Sequence[OrganizationRow]) -> None:
        now = self._store.shared.clock.now()
        doubtful = [(row, fault) for row in items if (fault := self._fault(row.standing, now))]
        existing = await self._existing([row for row, _ in doubtful])
        for row, fault in doubtful:
            known = existing.get(row.id)
            if known is None or not (known.imported or known.changed):  # else it cannot start a charge
                self.scratch.refuse(row.number, *fault)

    async def write(self, items: Sequence[OrganizationRow], tally: Tally, *, dry_run: bool) -> None:
        existing = await self._existing(items)
        created = [row for row in items if row.id not in existing]
        if created and not dry_run:
            ids = await self._create(created)
            existing |= await self._existing([row for row in created if row.id not in ids])
            created = [row for row in created if row.id in ids]
        now = self._store.shared.clock.now()
        for row, record in zip(created, self._records(created, now), strict=True):
            self._count("created", row.standing, record, tally)
        kept = [
            row
            for row in items
            if row.id in existing and await self._meet(row, existing[row.id], tally, dry_run)
        ]
        await self._post_costs([row for row in (*created, *kept) if row.standing.open_cents], tally, dry_run)

    def _fault(self, standing: Standing, now: datetime) -> tuple[str, str] | None:
        catalog, provider = self._store.shared.book.catalog, self._provider(standing)
        end, plan = standing.period_end, catalog.plans.get(standing.plan_code or "")
        if standing.status == "trialing" and not end and (standing.linked or not (plan and plan.trial_days)):
            return "current_period_end", "a trial needs the date that it ends"
        if provider.name == LOCAL or not self._unlinked_fee(standing):
            return None
        if self._choices.unlinked == "refuse":
            return "stripe_subscription_id", (
                f"{records.paid_plan(standing, catalog)} has a fee and there is no subscription to link, so "
                f"{provider.name} would start charging. Give --unlinked local to keep the plan and invoice by "
                "hand, or --unlinked subscribe to charge from now"
            )
        if standing.live and end and end > now:
            return "current_period_end", (
                f"it has paid until {end:%Y-%m-%d}, and {provider.name} would charge for those days again. "
                "Give --unlinked local, and move it at its period's end with twbilling cutover run"
            )
        return None

    def _unlinked_fee(self, standing: Standing) -> bool:
        return records.has_unlinked_fee(standing, self._store.shared.book.catalog)

    def _provider(self, standing: Standing) -> Provider:
        if self._choices.unlinked == "local" and self._unlinked_fee(standing):
            return self._store.providers[LOCAL]
        return self._store.providers[STRIPE] if standing.customer_id else self._choices.provider

    def _records(self, rows: Sequence[OrganizationRow], now: datetime) -> list[Record]:
        """Rows that are alike share one, which `Enrolment.insert` then prepares once."""
        made: dict[Standing, Record] = {}
        for standing in {row.standing for row in rows}:
            provider = self._provider(standing)
            policy = policy_for(self._store.shared.book, provider)
            made[standing] = records.imported_record(standing, policy, provider.name, now)
        return [made[row.standing] for row in rows]

    async def _existing(self, rows: Sequence[OrganizationRow]) -> dict[str, Existing]:
        if not rows:
            return {}
        async with self._store.database.transaction() as connection:
            return await existing_organizations(connection, [row.id for row in rows])

    async def _create(self, rows: Sequence[OrganizationRow]) -> set[str]:
        """Returns the ids of those that live traffic had not created meanwhile."""
        async with self._enrolment.transaction() as (connection, now):
            newcomers = [
                Newcomer(row.id, record, {"name": row.name, "email": row.email})
                for row, record in zip(rows, self._records(rows, now), strict=True)
            ]
            ids = set(await self._enrolment.insert(connection, newcomers, self._actor, now))
            standings = {row.id: row.standing for row in rows if row.id in ids}
            actor = {"actor": self._actor.name, "reason": self._actor.reason}
            await connection.execute(
                _MARK, {"now": now, "rows": dump_json(as_stored(standings)).decode(), **actor}
            )
            # A debt may have been paid since the export, and nobody is suspended on the file's word alone.
            if unsure := [id for id, standing in standings.items() if _needs_reading(standing, now)]:
                await connection.execute(
                    update(subscriptions)
                    .where(subscriptions.c.payer_id.in_(unsure), subscriptions.c.provider != LOCAL)
                    .values(refresh_at=func.now())
                )
        return ids

    async def _meet(self, row: OrganizationRow, existing: Existing, tally: Tally, dry_run: bool) -> bool:
        """Returns whether the row stands, and so its open cost is owed."""
        if existing.imported:
            if not (reason := differences(existing.imported, row.standing)):
                tally.outcomes["unchanged"] += 1
                return True
        else:
            (wanted,) = self._records([row], self._store.shared.clock.now())
            reason = reason_to_leave(row, existing, wanted)
            if not reason and not dry_run:
                reason = await adopt(self._store, row, wanted, self._actor)
            if not reason:
                self._count("updated", row.standing, wanted, tally)
                spare = existing.record.links.get(STRIPE, NO_LINK).customer_id
                if row.standing.customer_id and spare not in (None, row.standing.customer_id):
                    tally.notes["a second Stripe customer, made by live traffic and now unused"] += 1
                return True
        self.scratch.leave(row.number, row.id, reason)
        return False

    def _count(self, outcome: str, standing: Standing, record: Record, tally: Tally) -> None:
        sub = record.subscription
        linked = ", linked" if standing.linked else ""
        tally.outcomes[outcome] += 1
        tally.details[f"{sub.plan_in_force or 'no plan'}, {sub.status}, at {sub.provider}{linked}"] += 1
        plan = self._store.shared.book.catalog.plans.get(sub.plan_in_force or "")
        quota = plan and plan.quotas.get(self._choices.cost_meter)
        if standing.open_cents and (sub.trial or not quota or quota.unit_price is None):
            tally.notes[
                "an open cost that is not charged in full: a trial, or no unit price on the plan"
            ] += 1
        if standing.linked and not standing.period_end:
            tally.notes["a subscription and no current_period_end, so the period starts now"] += 1
        if sub.debt and sub.provider == LOCAL:
            tally.notes["a debt on local, which leads to suspension unless its payment is recorded"] += 1
        if sub.provider != LOCAL and self._unlinked_fee(standing):
            tally.notes[f"a fee that {sub.provider} charges from now"] += 1

    async def _post_costs(self, rows: Sequence[OrganizationRow], tally: Tally, dry_run: bool) -> None:
        meter = self._choices.cost_meter
        keys = [(row.id, meter, event_key(row.id, meter, OPEN_COST_ID)) for row in rows]
        found = await counted(self._store.database, keys)
        owed = [
            (row, key)
            for row, (_, _, key), each in zip(rows, keys, found, strict=True)
            if each.recorded is None
        ]
        events = [
            Import(row.id, meter, OPEN_COST_ID, key, row.standing.open_cents, billed=False)
            for row, key in owed
        ]
        results = ["recorded"] * len(events) if dry_run or not events else await self._writer.submit(events)
        for (row, _), result in zip(owed, results, strict=True):
            if isinstance(result, UnavailableError):
                raise result
            if isinstance(result, BillingError):
                self.scratch.leave(row.number, row.id, f"its open cost was not recorded: {result.detail}")
            elif result == "recorded":
                tally.outcomes["open costs recorded"] += 1
                tally.sums[meter] += row.standing.open_cents


def _needs_reading(standing: Standing, now: datetime) -> bool:
    lapsed = standing.cancels and standing.period_end is not None and standing.period_end <= now
    return standing.status == "past_due" or (lapsed and standing.linked)
