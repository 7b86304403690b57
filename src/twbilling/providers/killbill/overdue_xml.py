"""The dunning days as Kill Bill's overdue states.

The states only label an account and send a notification. Blocking changes would refuse the sidecar's own
calls, and disabling the entitlement would stop billing for usage that has happened.
"""

from copy import deepcopy
from xml.etree.ElementTree import Element

from twbilling.catalog.model import Catalog
from twbilling.providers.killbill.markup import add, child

# An invoice falls due on its date, but automatic payment gets that day to collect it.
GRACE_DAYS = 1

_AGE = "timeSinceEarliestUnpaidInvoiceEqualsOrExceeds"


def overdue_document(catalog: Catalog) -> Element:
    root = Element("overdueConfig")
    states = add(root, "accountOverdueStates")
    _add_days(states, "initialReevaluationInterval", GRACE_DAYS)
    # The first state that matches wins, so the severest leads.
    for name, days, message in (
        ("TERMINATED", catalog.dunning.terminate_after_days, "Terminated for an unpaid invoice"),
        ("SUSPENDED", catalog.dunning.suspend_after_days, "Suspended for an unpaid invoice"),
        ("PAST_DUE", GRACE_DAYS, "An invoice is past due"),
    ):
        if days is not None:
            state = add(states, "state", name=name)
            _add_days(state, f"condition/{_AGE}", max(days, GRACE_DAYS))
            add(state, "externalMessage", message)
            add(state, "blockChanges", "false")
            add(state, "disableEntitlementAndChangesBlocked", "false")
            add(state, "subscriptionCancellationPolicy", "NONE")
            add(state, "isClearState", "false")
            _add_days(state, "autoReevaluationInterval", 1)
    return root


def next_overdue_document(wanted: Element, current: Element) -> Element | None:
    """The rules to upload over `current`, or None if they would act alike."""
    if _rules(wanted) == _rules(current):
        return None
    merged = deepcopy(wanted)
    states = child(merged, "accountOverdueStates")
    names = {state.get("name") for state in states}
    for state in deepcopy(current).iterfind("accountOverdueStates/state"):
        # Kill Bill cannot move an account out of a state it no longer knows. With no condition, none enters.
        if state.get("name") not in names and state.findtext("isClearState") != "true":
            state[:] = [part for part in state if part.tag != "condition"]
            states.append(state)
    return merged


def _rules(config: Element) -> list[tuple[str | None, ...]]:
    return [
        (
            state.get("name"),
            state.findtext(f"condition/{_AGE}/unit"),
            state.findtext(f"condition/{_AGE}/number"),
            state.findtext("blockChanges", "false"),
            state.findtext("disableEntitlementAndChangesBlocked", "false"),
            state.findtext("subscriptionCancellationPolicy", "NONE"),
        )
        for state in config.iterfind("accountOverdueStates/state[condition]")
    ]


def _add_days(parent: Element, path: str, days: int) -> None:
    duration = add(parent, path)
    add(duration, "unit", "DAYS")
    add(duration, "number", days)
