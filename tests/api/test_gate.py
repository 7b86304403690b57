"""check, consume and /usage, through a real process."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from tests.support.sidecar import ISSUED, Organization, ok, refused, unique


def outcome(decision):
    return decision["decision"], decision["reason"]


def test_free_warns_from_400_and_stops_at_the_501st_until_an_operator_moves_it(start):
    sidecar = start()
    org = Organization(sidecar, "acme")
    decisions = [ok(org.consume()) for _ in range(500)]
    assert [each["used"] for each in decisions] == list(range(1, 501))
    assert [outcome(each) for each in decisions] == [("ALLOW", None)] * 399 + [("WARN", "near_limit")] * 101

    for _ in range(2):
        blocked = ok(org.consume(id="the-501st"), 402)
        assert (blocked["allowed"], *outcome(blocked)) == (False, "BLOCK", "limit_reached")
        assert (blocked["used"], blocked["remaining"], blocked["upgradePlanCode"]) == (500, 0, "tw-pro")
        assert outcome(org.check()) == ("BLOCK", "limit_reached")
        sidecar.restart()

    ok(org.set_plan("tw-pro"))
    assert outcome(org.check()) == ("ALLOW", None)
    allowed = ok(org.consume(id="the-501st"))
    assert (allowed["used"], allowed["limit"], allowed["tier"], allowed["replayed"]) == (
        501,
        50_000,
        "PRO",
        False,
    )


def test_check_judges_an_unknown_organization_as_new_and_writes_nothing(sidecar):
    org = Organization(sidecar, unique())
    decision = org.check(500)
    assert (decision["planCode"], decision["used"], decision["limit"]) == ("tw-free", 0, 500)
    assert outcome(org.check(501)) == ("BLOCK", "limit_reached")
    ok(org.consume(501), 402)
    org.release("nothing")
    refused(org.consume(meter="nope"), 422, "unknown_meter")
    refused(sidecar.backend.get(f"/organizations/{org.id}"), 404, "organization_not_found")


def test_a_process_sees_its_own_writes_at_once(sidecar):
    org = Organization(sidecar, unique())
    for used in range(5):
        assert org.check()["used"] == used
        ok(org.consume())


def test_an_integer_id_comes_back_as_a_string(sidecar):
    ok(Organization(sidecar, 4711).consume())
    assert Organization(sidecar, "4711").read()["id"] == "4711"
    assert Organization(sidecar, "4711").quota()["used"] == 1


def test_a_replay_counts_once_even_after_the_limit_is_reached(org):
    ok(org.consume(2, id="first"))
    ok(org.consume(498))
    replay = ok(org.consume("2.0", id="first"))
    assert (replay["allowed"], replay["replayed"], replay["used"], replay["decision"]) == (
        True,
        True,
        500,
        "WARN",
    )
    assert "quantity 2," in refused(org.consume(3, id="first"), 409, "idempotency_conflict")
    assert not ok(org.consume(id="first", meter="credential.verified"))["replayed"]


def test_past_a_priced_limit_it_warns_of_overage(sidecar):
    org = sidecar.organization(plan="tw-pro")
    assert outcome(ok(org.consume(50_000))) == ("WARN", "near_limit")
    over = ok(org.consume(7))
    assert (*outcome(over), over["remaining"], over["upgradePlanCode"]) == (
        "WARN",
        "overage",
        0,
        "tw-enterprise",
    )
    quota = org.quota()
    assert (quota["overage"], quota["percent"], quota["nearLimit"], quota["blocked"]) == (7, 100, True, False)


def test_features_follow_the_plan(org):
    assert (*outcome(org.feature("sso")), org.feature("sso")["upgradePlanCode"]) == (
        "BLOCK",
        "not_in_plan",
        "tw-pro",
    )
    assert org.feature("audit-export")["upgradePlanCode"] == "tw-enterprise"
    ok(org.set_plan("tw-pro"))
    assert org.feature("sso")["allowed"]
    assert org.read()["features"] == ["custom-branding", "sso"]
    body = {"organizationId": org.id, "feature": "teleport"}
    assert "teleport" in refused(
        org.sidecar.backend.post("/entitlements/check", json=body), 422, "unknown_feature"
    )


def test_ten_tenths_fill_a_limit_of_one_exactly(org):
    ok(org.override(limit=1))
    replies = [org.consume(0.1) for _ in range(11)]
    assert [reply.status_code for reply in replies] == [200] * 10 + [402]
    assert '"used":1,"reserved":0,"limit":1,"remaining":0,' in replies[9].text


def test_a_number_too_long_for_a_float_is_read_exactly(sidecar):
    org = sidecar.organization(plan="tw-pro")
    body = json.dumps(org.event("N", "blockchain.tx")).replace('"N"', "123456789012.123456789")
    assert ok(sidecar.backend.post("/entitlements/consume", content=body))["used"] == Decimal(
        "123456789012.123456789"
    )


def test_usage_is_recorded_past_any_limit_and_one_bad_event_sinks_no_other(org):
    events = [
        org.event(600, id="a"),
        org.event(properties={"note": "x\u0000y"}),
        org.event(600, id="a"),
        org.event(1, id="a"),
        org.event(meter="nope"),
        org.event(id="\ud800"),
        "not an event",
        org.event(-1),
        org.event(5, id="urn:did:ünï/çode 🙂"),
    ]
    results = ok(org.sidecar.backend.post("/usage", content=json.dumps({"events": events})))["results"]
    assert [(each["status"], each.get("code")) for each in results] == [
        ("recorded", None),
        ("rejected", "invalid_request"),
        ("duplicate", None),
        ("conflict", "idempotency_conflict"),
        ("rejected", "unknown_meter"),
        ("rejected", "invalid_request"),
        ("rejected", "invalid_request"),
        ("rejected", "invalid_quantity"),
        ("recorded", None),
    ]
    assert results[1]["detail"] == "properties: must not contain U+0000"
    assert org.quota()["used"] == 605


@pytest.mark.parametrize(
    "when", ["2024", 1766188800000, "1766188800", "2026-12-20T10:00:00", "2026-02-30T00:00:00Z"]
)
def test_an_occurred_at_that_is_no_instant_is_refused_with_the_cause(org, when):
    result = org.record(occurredAt=when)
    assert result["status"] == "rejected" and result["detail"].startswith("occurredAt: ")
    assert org.outbox() == []


def test_usage_may_lie_35_days_back_and_5_minutes_ahead(sidecar):
    org, now = Organization(sidecar, unique()), datetime.now(UTC)
    deltas = [
        timedelta(days=-35, minutes=2),
        timedelta(minutes=4),
        timedelta(days=-35, minutes=-2),
        timedelta(minutes=7),
    ]
    results = [org.record(occurredAt=(now + delta).isoformat()) for delta in deltas]
    assert [each.get("code") for each in results] == [None, None, *["occurred_at_out_of_range"] * 2]
    assert org.quota()["used"] == 1


def test_a_batch_of_1000_may_create_1000_organizations_and_1001_is_too_many(sidecar):
    events = [Organization(sidecar, f"bulk-{number}").event(3) for number in range(1001)]
    refused(sidecar.backend.post("/usage", json={"events": events}), 413, "too_many_events")
    assert (
        ok(sidecar.backend.post("/usage", json={"events": events[:1000]}))["results"]
        == [{"status": "recorded"}] * 1000
    )
    assert Organization(sidecar, "bulk-999").quota()["used"] == 3


def test_shadow_enforcement_allows_and_records_but_says_what_it_would_have_done(start):
    org = start(TWBILLING_ENFORCEMENT="shadow").organization()
    for decision in ok(org.consume(501)), org.check(), org.feature("sso"):
        assert (decision["allowed"], decision["decision"]) == (True, "BLOCK")
    assert org.quota()["used"] == 501
    assert [row["wouldBlock"] for row in org.outbox()] == ["limit_reached"]


def test_put_keeps_omitted_fields_and_clears_null_ones(sidecar):
    org = sidecar.organization(name="Acme", email="a@example.com", alias="acme-alias")
    updated = ok(sidecar.backend.put(f"/organizations/{org.id}", json={"email": None}))
    assert (updated["name"], updated["email"], updated["alias"]) == ("Acme", None, "acme-alias")
    refused(sidecar.backend.put("/organizations/other", json={"alias": "acme-alias"}), 409, "alias_taken")
    refused(sidecar.backend.get("/organizations/other"), 404, "organization_not_found")


def test_windows_reset_at_their_instant_and_late_usage_counts_in_its_own(start):
    sidecar = start(TWBILLING_TEST_CLOCK=True, TWBILLING_WORKERS_ENABLED=False)
    sidecar.set_clock("2031-03-01T00:00:00Z")

    def daily(catalog):
        catalog["plans"]["tw-free"]["quotas"]["did.created"] = {"limit": 2, "per": "day"}
        del catalog["plans"]["tw-free"]["quotas"]["credential.verified"]

    ok(sidecar.change_catalog(daily))
    org = sidecar.organization()
    blocked = ok(org.consume(meter="credential.verified"), 402)
    assert (blocked["reason"], blocked["upgradePlanCode"]) == ("not_in_plan", "tw-pro")
    ok(org.consume(500))

    # The server's zone changes its clocks on 9 March.
    sidecar.set_clock("2031-03-09T23:59:59.999999Z")
    assert ok(org.consume(2, "did.created"))["resetsAt"] == "2031-03-10T00:00:00Z"
    ok(org.consume(meter="did.created"), 402)
    sidecar.set_clock("2031-03-10T00:00:00Z")
    assert ok(org.consume(meter="did.created"))["used"] == 1

    sidecar.set_clock("2031-03-31T23:59:59.999999Z")
    assert ok(org.consume(), 402)["resetsAt"] == "2031-04-01T00:00:00Z"
    sidecar.set_clock("2031-04-03T00:00:00Z")
    assert org.record(9, occurredAt="2031-03-30T12:00:00+02:00")["status"] == "recorded"
    assert org.check()["used"] == 0
    series = ok(
        org.browser.get("/billing/me/usage/daily", params={"from": "2031-03-29", "to": "2031-03-31"})
    )["series"]
    assert [
        point["quantity"] for each in series if each["eventType"] == ISSUED for point in each["points"]
    ] == [0, 9, 0]
