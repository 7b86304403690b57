"""Works out the catalog version to add to those a tenant has."""

from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from xml.etree.ElementTree import Element

from twbilling.core.periods import day_of
from twbilling.providers.killbill.client import KillBillClient
from twbilling.providers.killbill.markup import add, child, parse
from twbilling.providers.killbill.wire import instant, whole_second
from twbilling.providers.protocol import ProviderUnavailableError

FOR_EXISTING = "effectiveDateForExistingSubscriptions"

_RULE_ORDER = ("changePolicy", "changeAlignment", "cancelPolicy", "createAlignment", "billingAlignment")


@dataclass(frozen=True, slots=True)
class Version:
    document: Element
    changes: tuple[str, ...]
    reprices: bool = False
    """It moves existing subscribers to a new tariff."""


async def read_versions(client: KillBillClient) -> list[Element]:
    """The tenant's catalog versions, oldest first."""
    reply = await client.call("GET", "/catalog/xml", media_type="text/xml")
    versions = parse(reply.require_ok().body, "catalogs").findall("versions/version")
    # A tenant with no catalog of its own is shown a placeholder.
    own = [version for version in versions if set(plans_of(version)) - {"empty-monthly"}]
    return sorted(own, key=effective_date)


def effective_date(version: Element) -> datetime:
    try:
        at = datetime.fromisoformat(version.findtext("effectiveDate", ""))
    except ValueError:
        at = None
    if at is None or at.tzinfo is None:
        raise ProviderUnavailableError("A version of Kill Bill's catalog has no readable effectiveDate")
    return at


def plans_of(version: Element) -> dict[str, Element]:
    return {plan.get("name", ""): plan for plan in version.iterfind("plans/plan")}


def next_version(wanted: Element, latest: Element | None, now: datetime) -> Version | None:
    """None if Kill Bill's latest version already says all that `wanted` does."""
    if latest is None:
        return Version(wanted, tuple(f"add plan {name}" for name in plans_of(wanted)))

    document, held = deepcopy(wanted), plans_of(latest)
    # The next second, or it would also claim a subscription that has just started and been invoiced.
    effective = whole_second(max(now, effective_date(latest))) + timedelta(seconds=1)
    changes, reprices = [], False
    for name, plan in plans_of(document).items():
        if name not in held:
            changes.append(f"add plan {name}")
        elif _tariff(plan, document) != _tariff(held[name], latest):
            changes.append(f"reprice plan {name}, for existing subscribers from their next period")
            reprices = True
            # From tomorrow, or a period that began today would be repriced after it was invoiced.
            plan.insert(0, add(Element("plan"), FOR_EXISTING, instant(day_of(effective).end)))
        elif _listing(plan, document) != _listing(held[name], latest):
            changes.append(f"relabel plan {name}")
    if not changes:
        return None
    child(document, "effectiveDate").text = instant(effective)
    child(document, "catalogName").text = latest.findtext("catalogName")
    _carry_over(document, deepcopy(latest))
    return Version(document, tuple(changes), reprices)


def _tariff(plan: Element, version: Element) -> object:
    """All that decides a charge, free of the defaults that Kill Bill fills in when it writes XML."""
    return (
        plan.findtext("recurringBillingMode") or version.findtext("recurringBillingMode"),
        plan.findtext("finalPhase/recurring/billingPeriod"),
        _prices(plan, "finalPhase/recurring/recurringPrice"),
        {
            usage.get("name"): (
                usage.get("usageType"),
                usage.get("tierBlockPolicy", "ALL_TIERS"),
                usage.findtext("billingPeriod"),
                [
                    (block.findtext("unit"), _number(block, "size"), _number(block, "max"), _prices(block))
                    for block in usage.iterfind("tiers/tier/blocks/tieredBlock")
                ],
            )
            for usage in plan.iterfind("finalPhase/usages/usage")
        },
    )


def _listing(plan: Element, version: Element) -> object:
    return (
        plan.findtext("product"),
        plan.get("prettyName"),
        {usage.get("name"): usage.get("prettyName") for usage in plan.iter("usage")},
        [
            price_list.get("name")
            for price_list in version.iterfind("priceLists/*")
            if any(listed.text == plan.get("name") for listed in price_list.iter("plan"))
        ],
    )


def _prices(parent: Element, path: str = "prices") -> dict[str | None, Decimal]:
    return {price.findtext("currency"): _number(price, "value") for price in parent.iterfind(f"{path}/price")}


def _number(parent: Element, tag: str) -> Decimal:
    try:
        return Decimal(parent.findtext(tag) or 0)
    except ArithmeticError:
        raise ProviderUnavailableError(f"A <{tag}> in Kill Bill's catalog is not a number") from None


def _carry_over(document: Element, latest: Element) -> None:
    """Keep retired plans and other applications' plans: nobody can leave a plan the newest version lacks."""
    our_products = {product.get("name") for product in child(document, "products")}
    kept = {name: plan for name, plan in plans_of(latest).items() if name not in plans_of(document)}
    for plan in kept.values():
        plan[:] = [part for part in plan if part.tag != FOR_EXISTING]
        child(document, "plans").append(plan)
    if mode := latest.findtext("recurringBillingMode"):
        child(document, "recurringBillingMode").text = mode

    for tag in ("currencies", "units", "products"):
        ours = child(document, tag)
        present = {part.get("name", part.text) for part in ours}
        ours.extend([part for part in child(latest, tag) if part.get("name", part.text) not in present])

    price_lists = child(document, "priceLists")
    for old in child(latest, "priceLists"):
        same = [new for new in price_lists if new.get("name") == old.get("name")]
        new = same[0] if same else add(price_lists, "childPriceList", **old.attrib)
        child(new, "plans").extend([listed for listed in child(old, "plans") if listed.text in kept])

    # The tenant's rules stay, behind the cases that bill our products from each subscription's own day.
    rules, old_rules = child(document, "rules"), child(latest, "rules")
    alignments = child(rules, "billingAlignment")
    alignments.extend(
        [
            case
            for case in child(old_rules, "billingAlignment")
            if case.findtext("product") not in our_products
        ]
    )
    merged = {part.tag: part for part in (*rules, *old_rules, alignments) if len(part)}
    rules[:] = [merged[tag] for tag in (*_RULE_ORDER, "priceList") if tag in merged]
