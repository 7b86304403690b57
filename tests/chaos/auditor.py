"""Compares what clients were told with the ledger, the counters and the provider."""

from collections import Counter
from dataclasses import dataclass


@dataclass
class Evidence:
    told: dict  # (organization, id): quantity, for each event acknowledged
    blocked: set  # (organization, id)
    ledger: list  # (organization, id, quantity), like `provider`
    provider: list
    counters: dict  # name: {organization: total}
    limits: dict  # organization: hard limit
    subscriptions: dict  # organization: how many it has at the provider


def audit(evidence):
    """Every broken promise, in words."""
    faults = []
    for place, rows in ("the ledger", evidence.ledger), ("the provider", evidence.provider):
        held = {(organization, id): quantity for organization, id, quantity in rows}
        times = Counter((organization, id) for organization, id, _ in rows)
        faults += [f"{key} is counted twice by {place}" for key, count in times.items() if count > 1]
        faults += [
            f"{key} was acknowledged, and is missing from {place}"
            for key in evidence.told.keys() - held.keys()
        ]
        faults += [f"{key} was blocked, and is in {place}" for key in evidence.blocked & held.keys()]
        faults += [
            f"{key} was never sent, and is in {place}"
            for key in held.keys() - evidence.told.keys() - evidence.blocked
        ]
        faults += [
            f"{key} has another quantity in {place}"
            for key in held.keys() & evidence.told.keys()
            if held[key] != evidence.told[key]
        ]

    totals = Counter()
    for (organization, _), quantity in evidence.told.items():
        totals[organization] += quantity
    for name, counter in evidence.counters.items():
        wrong = [each for each in totals.keys() | counter.keys() if counter.get(each, 0) != totals[each]]
        faults += [
            f"the {name} counter of {each} is {counter.get(each, 0)}, not {totals[each]}" for each in wrong
        ]
    faults += [
        f"{each} passed its hard limit" for each, limit in evidence.limits.items() if totals[each] > limit
    ]
    faults += [
        f"{each} has {count} subscriptions" for each, count in evidence.subscriptions.items() if count != 1
    ]
    return faults
