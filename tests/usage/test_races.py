"""Two replicas race for the last of something."""

import pytest

from tests.support.catalogs import catalog_env
from tests.support.race import race
from tests.support.sidecar import Organization, eventually, ok, unique


@pytest.fixture(scope="module")
def replicas(start_shared, tmp_path_factory):
    env = {**catalog_env(tmp_path_factory.mktemp("catalog")), "TWBILLING_TEST_CLOCK": False}
    first = start_shared(**env, TWBILLING_CACHE_TTL_SECONDS=600)
    return first, start_shared(beside=first)


def consumes(replicas, org, count, *event, path="/entitlements/consume", **more):
    for replica in replicas:  # both start with the same account in memory
        org.on(replica).check(1, "call")
    return race([(replicas[n % 2], "POST", path, org.event(*event, **more)) for n in range(count)])


@pytest.mark.parametrize("path", ["/entitlements/consume", "/entitlements/reserve"])
def test_200_requests_for_the_last_10_units_get_exactly_10(replicas, path):
    for _ in range(3):
        org = replicas[0].organization()
        ok(org.override("call", limit=500))
        ok(org.consume(490, "call"))
        assert consumes(replicas, org, 200, 1, "call", path=path) == {200: 10, 402: 190}
        quota = org.quota("call")
        assert quota["used"] + quota["reserved"] == 500


def test_the_first_requests_of_a_new_organization_share_one_limit(replicas):
    org = Organization(replicas[0], unique())
    assert consumes(replicas, org, 60, 1, "call") == {200: 10, 402: 50}


def test_one_event_sent_to_both_at_once_counts_once(replicas):
    org = replicas[0].organization()
    assert consumes(replicas, org, 40, 3, "call", id="same") == {200: 40}
    assert org.quota("call")["used"] == 3


def test_the_last_seat_has_one_winner(replicas):
    org = replicas[0].organization()
    ok(org.consume(2, "seat"))
    assert consumes(replicas, org, 20, 1, "seat") == {200: 1, 402: 19}


def test_the_last_tenant_has_one_winner(replicas):
    parent = replicas[0].organization()
    replicas[0].organization(parentId=parent.id)
    puts = [
        (replicas[n % 2], "PUT", f"/organizations/{unique()}", {"parentId": parent.id}) for n in range(20)
    ]
    assert race(puts) == {201: 1, 402: 19}
    assert parent.quota("tenant")["used"] == 2


def test_the_last_granted_unit_has_one_winner(replicas):
    org = replicas[0].organization()
    ok(org.grant(5, "call"), 201)
    ok(org.consume(14, "call"))
    assert consumes(replicas, org, 20, 1, "call") == {200: 1, 402: 19}


def test_the_last_cent_of_a_cap_has_one_winner_even_across_tenants(replicas):
    parent = replicas[0].organization(plan="team")
    family = [parent, replicas[0].organization(parentId=parent.id)]
    parent.set_spend_cap("1.00")
    ok(parent.consume(21, "call"))
    ok(parent.consume(49, "gas"))
    requests = [
        (replicas[n % 2], "POST", "/entitlements/consume", family[n // 2 % 2].event(1, "gas"))
        for n in range(20)
    ]
    assert race(requests) == {200: 1, 402: 19}
    assert parent.upcoming()["usageTotal"] == "1.00"


def test_changes_reach_the_other_replica_long_before_its_cache_expires(replicas):
    first, second = replicas
    org = first.organization()
    assert org.on(second).check(1, "call")["planCode"] == "free"
    ok(org.set_plan("team"))
    eventually(lambda: org.on(second).check(1, "call")["planCode"] == "team")

    child = Organization(second, unique())
    assert child.check(1, "call")["planCode"] == "free"
    first.organization(child.id, parentId=org.id)
    eventually(lambda: child.check(1, "call")["planCode"] == "team")

    ok(first.change_catalog(lambda catalog: catalog["plans"]["team"]["quotas"]["export"].update(limit=13)))
    eventually(lambda: child.check(1, "export")["limit"] == 13)


def test_a_check_near_a_hard_limit_sees_the_other_replicas_usage(replicas):
    org = replicas[0].organization()
    ok(org.override("call", limit=100))
    ok(org.on(replicas[1]).consume(96, "call"))
    ok(org.consume(4, "call"))
    assert org.on(replicas[1]).check(1, "call")["reason"] == "limit_reached"
