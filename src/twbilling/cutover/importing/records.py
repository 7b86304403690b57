"""The subscription that an imported row stands for. Pure functions."""

from dataclasses import replace
from datetime import datetime, timedelta

from twbilling.catalog.model import Catalog
from twbilling.core.periods import Cycle, add_months, midnight, month_from, period_of, reanchored
from twbilling.cutover.importing.organization_rows import STRIPE, Standing
from twbilling.entitlements.snapshot import LOCAL
from twbilling.providers.stripe.names import is_placeholder
from twbilling.subscriptions import lifecycle
from twbilling.subscriptions.link import Link
from twbilling.subscriptions.record import NO_LINK, Record
from twbilling.subscriptions.state import NO_INVOICE, Change, Debt, Policy, Subscription, Trial

BY_HAND = "If the file is right, set its plan or link its ids through the admin API, and import again"


def paid_plan(standing: Standing, catalog: Catalog) -> str | None:
    """Stripe goes on to charge for a trial of its own. Any other trial lies on top of the default plan."""
    if standing.linked or standing.status in ("active", "past_due"):
        return standing.plan_code or catalog.default_plan
    return catalog.default_plan


def has_unlinked_fee(standing: Standing, catalog: Catalog) -> bool:
    plan_code = paid_plan(standing, catalog)
    return not standing.linked and plan_code is not None and catalog.plans[plan_code].monthly_fee > 0


def imported_record(standing: Standing, policy: Policy, provider: str, now: datetime) -> Record:
    catalog, end = policy.catalog, standing.period_end
    sub = replace(
        lifecycle.start(policy, provider, now),
        plan_code=paid_plan(standing, catalog),
        trial=_trial(standing, catalog, now),
        trial_used=standing.status == "trialing",
        # The file cannot say since when, and an import must lock nobody out.
        debt=Debt(now, (NO_INVOICE,)) if standing.status == "past_due" else None,
    )
    if end and standing.live and (standing.linked or catalog.billing_cycle != "calendar"):
        anchor = past_anchor(midnight(end) if policy.whole_days else end, now)
        sub = replace(sub, cycles=(Cycle(anchor, *month_from(anchor, now)),))
    # Once the date has passed, only the provider knows whether the customer went or changed their mind.
    if standing.cancels and end and end > now and sub.plan_code != catalog.default_plan:
        sub = replace(sub, pending=Change("cancel", catalog.default_plan, end, "scheduled"))
    links = {STRIPE: _link(standing, sub)} if standing.customer_id else {}
    return Record(sub, links, period_of(sub.cycles, now).start)


def past_anchor(end: datetime, now: datetime) -> datetime:
    """The same day and time in a month that has been, as with every other anchor that a provider is given."""
    anchor, months = end, 0
    while anchor > now or anchor.day != end.day:
        months -= 1
        anchor = add_months(end, months)
    return anchor


def _trial(standing: Standing, catalog: Catalog, now: datetime) -> Trial | None:
    if standing.status != "trialing" or standing.plan_code is None:
        return None
    days = catalog.plans[standing.plan_code].trial_days
    ends_at = standing.period_end or now.replace(microsecond=0) + timedelta(days=days)
    return Trial(standing.plan_code, ends_at) if ends_at > now else None


def _link(standing: Standing, sub: Subscription) -> Link:
    if standing.linked:
        return Link(
            customer_id=standing.customer_id,
            subscription_id=standing.subscription_id,
            plan_code=sub.plan_code,
            generation=0,
            status="past_due" if sub.debt else None,
        )
    ended = standing.subscription_id if standing.status == "canceled" else None
    return Link(customer_id=standing.customer_id, ended_ids=(ended,) if ended else ())


def agrees(have: Record, wanted: Record) -> bool:
    """Whether the organization is on the row's plan, under the row's Stripe ids."""
    ours, theirs = have.links.get(STRIPE, NO_LINK), wanted.links.get(STRIPE, NO_LINK)
    return (
        have.subscription.paid_plan == wanted.subscription.paid_plan
        and theirs.customer_id in (None, ours.customer_id)
        and theirs.subscription_id in (None, ours.subscription_id)
    )


def awaits_link(have: Record, wanted: Record) -> bool:
    """Whether an operator has only put it on the row's plan by hand, while Stripe goes on charging for that."""
    sub = have.subscription
    plain = sub.provider == LOCAL and not (
        have.links or sub.generation or sub.pending or sub.debt or sub.move
    )
    return plain and wanted.link.plan_code is not None and wanted.link.plan_code == sub.paid_plan


def objection(have: Record, wanted: Record, *, charged: bool) -> str | None:
    """Why an organization that nobody has changed yet still cannot take the row's Stripe ids."""
    ours, theirs = have.links.get(STRIPE, NO_LINK), wanted.links.get(STRIPE)
    if theirs is None or agrees(have, wanted):
        return None
    if ours.attempt:
        return "a call to Stripe is unanswered. Import again"
    if ours.plan_code and not is_placeholder(ours.subscription_id):
        return f"it has the Stripe subscription {ours.subscription_id} already. {BY_HAND}"
    if charged and ours.customer_id not in (None, theirs.customer_id):
        return f"its usage is charged to the Stripe customer {ours.customer_id} already. {BY_HAND}"
    return None


def adopted(have: Record, wanted: Record, now: datetime, *, dated: bool) -> Record:
    """An organization that live traffic created, as it would be had the import come first."""
    before, new = have.subscription, wanted.subscription
    same_plan = before.plan_code == new.plan_code
    sub = replace(
        before,
        plan_code=new.plan_code,
        plan_since=before.plan_since if same_plan else now,
        trial=new.trial or (before.trial if same_plan else None),
        trial_used=before.trial_used or new.trial_used,
        debt=new.debt,
        pending=new.pending,
    )
    if new.provider != before.provider and (wanted.links or not same_plan):
        # As in any move: what was set up at the first provider gets its usage, and is then ended.
        generation = before.generation + 1
        sub = replace(sub, provider=new.provider, plan_since=now, generation=generation, generation_since=now)
    links = dict(have.links)
    if (link := wanted.links.get(STRIPE)) and not agrees(have, wanted):
        links[STRIPE] = replace(link, generation=sub.generation) if link.plan_code else link
    # A subscription that the sidecar made, and that goes on, keeps the renewal day it has at its provider.
    kept = sub.provider == before.provider and have.link.plan_code and not link
    if dated and not kept and period_of(new.cycles, now).end != period_of(sub.cycles, now).end:
        sub = replace(sub, cycles=reanchored(sub.cycles, new.cycles[-1].anchor, now))
    return replace(have, subscription=before if sub == before else lifecycle.touched(sub, now), links=links)
