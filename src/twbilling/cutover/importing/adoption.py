"""An organization that exists before its row is imported: when it takes the row, and when it is left alone."""

import asyncio
from dataclasses import replace

from sqlalchemy import func, or_, update

from twbilling.core.errors import UnavailableError
from twbilling.core.jsonio import as_stored
from twbilling.cutover.importing import records
from twbilling.cutover.importing.existing import IMPORTED, Existing, existing_organizations
from twbilling.cutover.importing.organization_rows import STRIPE, OrganizationRow, Standing
from twbilling.db.leases import leased
from twbilling.db.tables import organizations
from twbilling.journal.audit import Actor
from twbilling.subscriptions import lifecycle
from twbilling.subscriptions.edit import Edit
from twbilling.subscriptions.record import Record
from twbilling.subscriptions.store import SubscriptionStore

_TRIES, _PAUSE_SECONDS = 25, 0.2
_COLUMNS = {
    "status": "status",
    "plan_code": "plan",
    "customer_id": "stripe_customer_id",
    "subscription_id": "stripe_subscription_id",
    "period_end": "current_period_end",
    "cancels": "cancel_at_period_end",
    "open_cents": "open_cost_usd",
}


def differences(earlier: Standing, standing: Standing) -> str | None:
    names = [
        column for field, column in _COLUMNS.items() if getattr(earlier, field) != getattr(standing, field)
    ]
    return f"it was imported with another {', '.join(names)}, and is never imported twice" if names else None


def reason_to_leave(row: OrganizationRow, existing: Existing, wanted: Record) -> str | None:
    have = existing.record
    if existing.payer_id != row.id:
        return f"it is a tenant of {existing.payer_id}, and has no subscription of its own"
    if existing.imported:
        return differences(existing.imported, row.standing)
    if _is_open(existing, wanted):
        return records.objection(have, wanted, charged=existing.charged_at_stripe)
    if records.agrees(have, wanted):
        return None
    sub = have.subscription
    now_on = f"{sub.plan_in_force or 'no plan'}, {sub.status}, at {sub.provider}"
    return f"its subscription has been changed here ({now_on}). {records.BY_HAND}"


def _is_open(existing: Existing, wanted: Record) -> bool:
    """Whether taking the row's subscription would undo nothing that anyone has done."""
    return not existing.changed or records.awaits_link(existing.record, wanted)


async def adopt(store: SubscriptionStore, row: OrganizationRow, wanted: Record, actor: Actor) -> str | None:
    """Returns why the organization was left alone, if it was."""
    for _ in range(_TRIES):
        # A provider call in flight would write its own customer or subscription over the linked one.
        async with leased(store.database, [f"payer:{row.id}"]) as held:
            if held:
                try:
                    async with store.edit(row.id, actor) as edit:
                        return await _adopt(edit, row, wanted)
                except UnavailableError as error:
                    if error.code != "provider_not_configured":
                        raise
                    return error.detail
        await asyncio.sleep(_PAUSE_SECONDS)
    return "a call to its provider is under way. Import again"


async def _adopt(edit: Edit, row: OrganizationRow, wanted: Record) -> str | None:
    stored = (await existing_organizations(edit.connection, [row.id]))[row.id]
    existing = replace(stored, record=edit.record())
    if (reason := reason_to_leave(row, existing, wanted)) or existing.imported:
        return reason
    if _is_open(existing, wanted):
        standing, spare = row.standing, edit.link_to(STRIPE).customer_id
        if standing.customer_id and spare not in (None, standing.customer_id):
            edit.audit("provider.linked", customerId=standing.customer_id, replacedCustomerId=spare)
        record = records.adopted(
            existing.record, wanted, edit.now, dated=standing.live and bool(standing.period_end)
        )
        edit.links.update(record.links)
        edit.apply("imported", record.subscription)
    elif edit.link.subscription_id == row.standing.subscription_id and wanted.link.plan_code:
        _keep_renewal_day(edit, row.standing)
    if STRIPE in wanted.links and edit.sub.provider == STRIPE:
        edit.refresh_in(0)
    await _fill_in_contact(edit, row, tell_provider=STRIPE not in wanted.links)
    edit.audit(IMPORTED, **as_stored(row.standing))
    return None


def _keep_renewal_day(edit: Edit, standing: Standing) -> None:
    """An operator who links a subscription by hand gives no date."""
    if standing.period_end:
        anchor = records.past_anchor(standing.period_end, edit.now)
        edit.apply("renewal_moved", lifecycle.renew_from(edit.sub, anchor, edit.now))


async def _fill_in_contact(edit: Edit, row: OrganizationRow, *, tell_provider: bool) -> None:
    given = {name: value for name, value in (("name", row.name), ("email", row.email)) if value}
    if not given:
        return
    filled = await edit.connection.execute(
        update(organizations)
        .where(organizations.c.id == row.id, or_(*(organizations.c[name].is_(None) for name in given)))
        .values({name: func.coalesce(organizations.c[name], value) for name, value in given.items()})
    )
    if filled.rowcount and tell_provider and edit.link.customer_id:
        edit.link = replace(edit.link, contact_changed=True)
