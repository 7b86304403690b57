"""With no payment processor: statements, and what the catalog can switch on and off."""

import copy
import csv
import io
from decimal import Decimal

import pytest

from tests.support.catalogs import SMALL, catalog_env
from tests.support.sidecar import Organization, eventually, ok, refused


@pytest.fixture
def sidecar(start):
    sidecar = start(TWBILLING_TEST_CLOCK=True)
    sidecar.set_clock("2031-04-01T00:00:00Z")
    return sidecar


def lines(document):
    return [(line["kind"], line["planCode"], line["quantity"], line["amount"]) for line in document["lines"]]


def rows(response):
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    return list(csv.DictReader(io.StringIO(response.text, newline="")))


def test_customers_are_sent_to_sales_for_a_dearer_plan_but_may_try_it_or_leave(sidecar):
    org = sidecar.organization()
    response = org.change_plan("tw-pro")
    refused(response, 409, "contact_sales")
    assert response.json()["contactUrl"] == "mailto:sales@example.com"
    assert org.subscription()["actions"][:2] == ["contact_sales", "start_trial"]
    for path in "checkout", "portal":
        refused(org.browser.post(f"/billing/me/{path}"), 501, "not_supported")
    assert "nope" in refused(org.change_plan("nope"), 422, "unknown_plan")
    ok(org.set_plan("tw-enterprise"))
    assert ok(org.change_plan("tw-pro"))["pendingChange"]["state"] == "scheduled"


def test_a_statement_equals_the_estimate_and_charges_each_unit_once_across_plans_a_b_a(sidecar):
    org = sidecar.organization(plan="tw-pro", name='=HYPERLINK("x"), "Ltd"')
    ok(org.consume(50_100))
    ok(org.consume(Decimal("12.345"), "blockchain.tx"))
    sidecar.advance(days=10, hours=13)
    ok(org.set_plan("tw-enterprise"))
    ok(org.consume(1000))
    sidecar.advance(days=10)
    ok(org.set_plan("tw-pro"))
    ok(org.consume(3))
    upcoming = org.upcoming()
    assert lines(upcoming) == [
        ("fee", "tw-pro", None, "33.00"),
        ("fee", "tw-enterprise", None, "166.33"),
        ("fee", "tw-pro", None, "33.00"),
        ("passthrough", "tw-pro", Decimal("12.345"), "0.12"),
        ("overage", "tw-pro", 100, "0.20"),
        ("overage", "tw-pro", 3, "0.01"),
    ]

    sidecar.set_clock("2031-05-01T00:00:00Z")
    (statement,) = sidecar.items("/admin/statements")
    assert (statement["lines"], statement["total"], upcoming["total"]) == (
        upcoming["lines"],
        "232.66",
        "232.66",
    )
    assert org.invoices() == [statement]
    exported = rows(sidecar.admin.get("/admin/statements/export"))
    assert sum(Decimal(row["amount"]) for row in exported) == Decimal("232.66")
    assert exported[0]["name"] == '\'=HYPERLINK("x"), "Ltd"'

    for outcome, status in ("failed", "past_due"), ("succeeded", "paid"):
        org.payment(outcome, statement["id"])
        assert org.invoices()[0]["status"] == status


def test_a_statement_keeps_the_prices_in_force_and_late_usage_is_a_line_on_the_next(sidecar):
    org = sidecar.organization(plan="tw-pro")
    ok(org.consume(51_000))
    sidecar.advance(days=10)

    def dearer(catalog):
        catalog["plans"]["tw-pro"]["monthlyFee"] = "120.00"
        catalog["plans"]["tw-pro"]["quotas"]["credential.issued"]["overagePrice"] = "0.01"

    ok(sidecar.change_catalog(dearer))
    ok(org.consume(100))
    sidecar.set_clock("2031-05-03T00:00:00Z")
    org.record(500, occurredAt="2031-04-05T00:00:00Z")
    sidecar.set_clock("2031-07-01T00:00:00Z")
    june, may, april = org.invoices()
    assert lines(april) == [
        ("fee", "tw-pro", None, "99.00"),
        ("overage", "tw-pro", 1000, "2.00"),
        ("overage", "tw-pro", 100, "1.00"),
    ]
    assert lines(may) == [("fee", "tw-pro", None, "120.00"), ("overage", "tw-pro", 500, "1.00")]
    assert "reported late" in may["lines"][1]["description"]
    assert lines(june) == [("fee", "tw-pro", None, "120.00")]


def test_the_usage_export_has_every_event_with_its_text_as_text(sidecar):
    org = sidecar.organization()
    ids = ["=1+1", 'a,"b"\r\nc', *(f"vc-{number}" for number in range(1200))]
    for chunk in ids[:1000], ids[1000:]:
        ok(sidecar.backend.post("/usage", json={"events": [org.event(id=id) for id in chunk]}))
    ok(sidecar.organization().consume())
    assert [row["businessId"] for row in rows(org.browser.get("/billing/me/usage/export"))] == [
        "'=1+1",
        *ids[1:],
    ]
    assert rows(org.browser.get("/billing/me/usage/export", params={"to": "2031-04-01T00:00:00Z"})) == []


def test_the_audit_trail_says_who_changed_what_and_why_and_cannot_be_changed(sidecar):
    org = sidecar.organization()
    sidecar.admin.headers["X-Actor"] = "ops-1"
    ok(org.set_plan("tw-pro", reason="Order 7"))
    ok(sidecar.client(org.token(subject="u-9")).post("/billing/me/cancel"))
    ok(org.browser.put("/billing/me/contact", json={"email": "a@example.com"}))
    sidecar.advance(days=40)
    trail = sidecar.items("/admin/audit", organizationId=org.id, limit=2)[::-1]
    assert [(each["actor"], each["action"], each["reason"]) for each in trail] == [
        ("backend", "organization.created", None),
        ("operator:ops-1", "subscription.plan_set", "Order 7"),
        ("user:u-9", "subscription.cancel_requested", None),
        ("user", "organization.updated", None),
        ("clock", "subscription.canceled", None),
    ]
    assert (trail[-1]["at"], trail[-1]["details"]["after"]["planCode"]) == ("2031-05-01T00:00:00Z", "tw-free")
    with sidecar.connect() as db:
        for statement in (
            "DELETE FROM twbilling.audit",
            "UPDATE twbilling.audit SET actor = ''",
            "TRUNCATE twbilling.audit",
        ):
            with pytest.raises(Exception, match="append-only"):
                db.execute(statement)


def test_the_organization_list_filters_by_what_is_true_now_even_with_no_workers(start):
    sidecar = start(TWBILLING_TEST_CLOCK=True, TWBILLING_WORKERS_ENABLED=False)
    sidecar.set_clock("2031-04-01T00:00:00Z")
    sidecar.organization("a")
    sidecar.organization("b", "tw-pro").payment("failed")
    ok(sidecar.organization("c").start_trial())

    def ids(**filters):
        return [each["id"] for each in sidecar.items("/admin/organizations", limit=1, **filters)]

    assert (ids(planCode="tw-pro"), ids(status="TRIALING"), ids(provider="stripe")) == (["b", "c"], ["c"], [])
    sidecar.advance(days=14)
    assert (ids(planCode="tw-free"), ids(status="SUSPENDED"), ids(status="PAST_DUE")) == (
        ["a", "c"],
        ["b"],
        [],
    )
    refused(sidecar.admin.put("/admin/clock", json={"now": "2031-04-02T00:00:00Z"}), 409, "clock_backwards")
    refused(
        sidecar.restart(TWBILLING_TEST_CLOCK=False).admin.put(
            "/admin/clock", json={"now": "2032-01-01T00:00:00Z"}
        ),
        404,
        "test_clock_off",
    )


def test_with_a_signup_trial_and_no_default_plan_an_organization_ends_canceled(start, tmp_path):
    catalog = {**copy.deepcopy(SMALL), "signupTrial": "team", "billingCycle": "calendar"}
    del catalog["plans"]["free"]["default"]
    sidecar = start(**catalog_env(tmp_path, catalog))
    sidecar.set_clock("2031-04-02T12:00:00Z")
    org = Organization(sidecar, "new")
    assert org.check(1, "call")["status"] == ok(org.consume(1, "call"))["status"] == "TRIALING"
    sidecar.advance(days=14)
    blocked = ok(org.consume(1, "call"), 402)
    assert (blocked["reason"], blocked["planCode"], blocked["upgradePlanCode"]) == ("canceled", None, "free")

    assert ok(org.change_plan("team"))["currentPeriodEnd"] == "2031-05-01T00:00:00Z"
    ok(org.cancel())
    sidecar.set_clock("2031-07-01T00:00:00Z")
    assert org.standing() == (None, "CANCELED")
    assert [lines(each) for each in org.invoices()] == [[("fee", "team", None, "15.00")]]


def test_null_switches_a_dunning_step_off_for_debts_that_stand_too(sidecar):
    org = sidecar.organization(plan="tw-pro")
    org.payment("failed")
    sidecar.advance(days=9)
    assert org.check()["status"] == "SUSPENDED"
    ok(
        sidecar.change_catalog(
            lambda catalog: catalog.update(dunning={"suspendAfterDays": None, "terminateAfterDays": None})
        )
    )
    eventually(lambda: org.check()["status"] == "PAST_DUE")
    sidecar.advance(days=400)
    assert org.check()["status"] == "PAST_DUE"


def test_new_dunning_days_act_from_now_and_need_no_worker(start):
    sidecar = start(TWBILLING_TEST_CLOCK=True, TWBILLING_WORKERS_ENABLED=False)
    sidecar.set_clock("2031-04-01T00:00:00Z")
    org = sidecar.organization(plan="tw-pro")
    org.payment("failed")
    for suspend, terminate, days, status in (30, 60, 20, "PAST_DUE"), (3, 10, 0, "TERMINATED"):
        dunning = {"suspendAfterDays": suspend, "terminateAfterDays": terminate}
        ok(sidecar.change_catalog(lambda catalog: catalog.update(dunning=dunning)))  # noqa: B023
        sidecar.advance(days=days)
        assert org.check()["status"] == org.standing()[1] == status
    assert org.upcoming()["total"] == "66.00"  # the 20 days that were served
