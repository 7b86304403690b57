"""twbilling.record_usage, from a connection of the backend's own."""

import re
from decimal import Decimal

import asyncpg
import pytest

from tests.support.accountly import start_on, wait_until_quiet
from tests.support.sidecar import ISSUED, Organization, eventually, ok, unique
from twbilling.core.bundled import bundled

RECORD = "SELECT twbilling.record_usage($1, $2, $3, $4)"


def backend_connection(sidecar, *, granted=True):
    """A new role with the one grant that the docs give, and nothing else."""
    role = unique("backend").replace("-", "_")
    grant = re.search(r"^GRANT .*;$", bundled("docs/integrating.md").read_text(), re.MULTILINE)[0]
    with sidecar.connect() as owner:
        owner.execute(f"CREATE ROLE {role} LOGIN")
        if granted:
            owner.execute(grant.replace("your_backend", role))
    connection = sidecar.connect()
    connection.execute(f"SET SESSION AUTHORIZATION {role}")
    return connection


@pytest.fixture
def backend(sidecar):
    with backend_connection(sidecar) as connection:
        yield connection


def test_a_rollback_counts_nothing_and_a_commit_is_counted_and_delivered_once(start, accountly):
    sidecar = start_on(start, accountly)
    org = Organization(sidecar, "new-one")
    with backend_connection(sidecar) as backend:
        for id, end in ("lost", "ROLLBACK"), ("kept", "COMMIT"):
            backend.execute("BEGIN")
            assert backend.value(RECORD, org.id, ISSUED, Decimal("2.5"), id) == "recorded"
            assert backend.value(RECORD, org.id, ISSUED, Decimal("2.5"), id) == "duplicate"
            backend.execute(end)
        eventually(lambda: accountly.usage_events(org.id))
        assert backend.value(RECORD, org.id, ISSUED, Decimal("2.50"), "kept") == "duplicate"
        assert backend.value(RECORD, org.id, ISSUED, 3, "kept") == "conflict"
    assert org.record("2.5", id="kept")["status"] == "duplicate"
    wait_until_quiet(sidecar)
    assert [(each["key"], each["quantity"]) for each in accountly.usage_events(org.id)] == [
        ("org:new-one:credential.issued:kept", "2.5")
    ]


def test_the_grant_gives_that_function_and_nothing_else(sidecar, backend):
    for query in "SELECT * FROM twbilling.usage_outbox", "SELECT twbilling.commit_group('{}')":
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            backend.value(query)
    with (
        backend_connection(sidecar, granted=False) as stranger,
        pytest.raises(asyncpg.InsufficientPrivilegeError),
    ):
        stranger.value(RECORD, "acme", ISSUED, 1, "x")


def test_an_open_transaction_stalls_nobody(org, backend):
    ok(org.reserve(5, id="slow"))
    backend.execute("BEGIN")
    backend.value(RECORD, org.id, ISSUED, 4, "slow")
    backend.value(RECORD, org.id, ISSUED, 1, "also-by-http")
    ok(org.consume(id="also-by-http"))
    ok(org.set_plan("tw-pro"))
    ok(org.sidecar.change_catalog(lambda catalog: catalog.update(warnAt="0.9")))
    assert (org.check()["used"], org.check()["reserved"]) == (1, 5)
    backend.execute("COMMIT")
    eventually(lambda: (org.quota()["used"], org.quota()["reserved"]) == (5, 0))
    assert org.flags() == []


def test_a_commit_within_the_hold_is_exact_although_the_hold_lapses_before_anyone_picks_it_up(start):
    sidecar = start(TWBILLING_TEST_CLOCK=True, TWBILLING_WORKERS_ENABLED=False)
    sidecar.set_clock("2031-01-01T00:00:00Z")
    org = sidecar.organization()
    ok(org.reserve(500, id="all", ttlSeconds=10))
    with backend_connection(sidecar) as backend:
        backend.value(RECORD, org.id, ISSUED, 499, "all")
    sidecar.advance(seconds=11)
    blocked = ok(org.consume(2), 402)
    assert (blocked["used"], blocked["reserved"]) == (499, 0)
    ok(org.consume(1))


def test_a_large_commit_is_counted_in_full_before_the_gate_decides(start):
    org = start(TWBILLING_WORKERS_ENABLED=False).organization()
    with backend_connection(org.sidecar) as backend:
        backend.execute(
            f"SELECT twbilling.record_usage('{org.id}', '{ISSUED}', 0.2, 'n' || n) FROM generate_series(1, 2500) n"
        )
    assert ok(org.consume(), 402)["used"] == 500


def test_its_date_and_properties_are_kept(org, backend):
    backend.value(
        """SELECT twbilling.record_usage($1, 'blockchain.tx', 1.25, 'tx', now() - interval '34 days', $2)""",
        org.id,
        '{"wei": 1234567890123456789012.5}',
    )
    (row,) = eventually(org.outbox)
    assert row["properties"] == {"wei": Decimal("1234567890123456789012.5")}
    assert org.quota("blockchain.tx")["used"] == 0


def test_usage_recorded_before_its_organization_became_a_child_goes_to_the_parent(org, backend):
    id = unique()
    backend.execute("BEGIN")
    backend.value(RECORD, id, ISSUED, 7, "early")
    org.sidecar.organization(id, parentId=org.id)
    backend.execute("COMMIT")
    eventually(lambda: org.quota()["used"] == 7)


def test_an_id_taken_meanwhile_with_another_quantity_is_kept_for_an_operator(org, backend):
    backend.execute("BEGIN")
    backend.value(RECORD, org.id, ISSUED, 9, "clash")
    ok(org.consume(1, id="clash"))
    backend.execute("COMMIT")
    eventually(lambda: org.flags() == ["usage_not_counted"])
    (row,) = org.sidecar.items("/admin/outbox/uncounted")
    assert (row["businessId"], row["quantity"], ok(org.consume())["used"]) == ("clash", 9, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("'a b', 'credential.issued', 1, 'x'", "organization_id"),
        ("E'a\\n', 'credential.issued', 1, 'x'", "organization_id"),
        ("NULL, 'credential.issued', 1, 'x'", "organization_id"),
        ("'a', 'nope', 1, 'x'", "event_type 'nope'"),
        ("'a', NULL, 1, 'x'", "event_type"),
        ("'a', 'credential.issued', 0, 'x'", "above 0"),
        ("'a', 'credential.issued', -1, 'x'", "above 0"),
        ("'a', 'credential.issued', 'NaN', 'x'", "quantity"),
        ("'a', 'credential.issued', 1e15, 'x'", "quantity"),
        ("'a', 'credential.issued', 0.0000000001, 'x'", "9 decimal places"),
        ("'a', 'credential.issued', 1, ''", "business_id"),
        ("'a', 'credential.issued', 1, repeat('x', 256)", "business_id"),
        ("'a', 'credential.issued', 1, 'x', '1970-01-01'", "occurred_at"),
        ("'a', 'credential.issued', 1, 'x', 'infinity'", "occurred_at"),
        ("'a', 'credential.issued', 1, 'x', properties => '[]'", "properties"),
        (
            """'a', 'credential.issued', 1, 'x', now(), (repeat('{"a":', 17) || '1' || repeat('}', 17))::jsonb""",
            "16 deep",
        ),
    ],
)
def test_a_bad_argument_raises_an_error_that_names_it(backend, arguments, cause):
    with pytest.raises(asyncpg.InvalidParameterValueError, match=cause):
        backend.value(f"SELECT twbilling.record_usage({arguments})")
