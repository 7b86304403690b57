import pytest

from tests.chaos.auditor import Evidence, audit
from tests.chaos.run import KINDS, run


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_two_of_every_fault_lose_nothing():
    evidence, _, retries = run(events=8000, faults=2 * len(KINDS), seed=1)
    assert audit(evidence) == []
    assert len(evidence.told) >= 8000 and evidence.blocked and retries


@pytest.mark.parametrize(
    ("tamper", "finding"),
    [
        (lambda e: e.ledger.pop(), "missing from the ledger"),
        (lambda e: e.provider.pop(), "missing from the provider"),
        (lambda e: e.provider.append(e.provider[0]), "counted twice by the provider"),
        (lambda e: e.ledger.append(("a", "3", 1)), "was blocked"),
        (lambda e: e.provider.append(("a", "9", 1)), "never sent"),
        (lambda e: e.ledger.__setitem__(0, ("a", "1", 5)), "another quantity"),
        (lambda e: e.counters["period"].update(a=4), "counter of a is 4, not 3"),
        (lambda e: e.limits.update(a=2), "passed its hard limit"),
        (lambda e: e.subscriptions.update(a=2), "2 subscriptions"),
    ],
)
def test_the_auditor_can_fail(tamper, finding):
    rows = [("a", "1", 1), ("a", "2", 2)]
    evidence = Evidence(
        {("a", "1"): 1, ("a", "2"): 2},
        {("a", "3")},
        [*rows],
        [*rows],
        {"period": {"a": 3}},
        {"a": 3},
        {"a": 1},
    )
    assert audit(evidence) == []
    tamper(evidence)
    (found,) = audit(evidence)
    assert finding in found
