"""What may happen between the start of a shadow and the switch."""

from datetime import timedelta

import pytest

from tests.cutover.world import ANCHORED, NEEDS_ATTENTION, outcomes, world_of
from tests.support.sidecar import eventually, instant, ok, unique
from twbilling.db.engine import Database
from twbilling.usage import outbox


@pytest.fixture(scope="module")
def world(start_shared):
    with world_of(start_shared, "local", "stripe") as world:
        yield world


@pytest.fixture
def org(world):
    org = world.sidecar.organization(unique("org"))
    world.cutover("shadow", org.id, "--to", "stripe")
    yield org
    world.stripe.faults.clear()


def is_meter_event(method, path):
    return path.endswith("/meter_events")


def test_a_first_paid_plan_puts_a_scheduled_move_back_in_shadow(world, org):
    assert world.states("run", org.id) == {org.id: "scheduled"}
    assert "use rollback --from stripe" in world.cutover("shadow", org.id, "--stop", status=NEEDS_ATTENTION)
    ok(org.set_plan("tw-pro"))
    assert world.parity(org.id)["movesAt"] is None
    assert "no payment method" in world.cutover("run", org.id, status=NEEDS_ATTENTION)
    org.payment("failed")
    assert outcomes(world.cutover("run", org.id, status=NEEDS_ATTENTION))[org.id] == ("held", "it is in debt")


def test_a_recheck_holds_a_scheduled_move_whose_card_has_gone(world, org):
    ok(org.set_plan("tw-pro"))
    world.stripe.add_card(world.stripe_id(org.id))
    assert world.states("run", org.id) == {org.id: "scheduled"}
    world.stripe.account.detach_cards(world.stripe.account.get("customer", world.stripe_id(org.id)))
    assert "no payment method" in world.cutover("run", org.id, "--recheck", status=NEEDS_ATTENTION)
    assert world.parity(org.id)["movesAt"] is None


def test_a_new_billing_address_reaches_the_provider_in_shadow(world, org):
    ok(world.sidecar.backend.put(f"/organizations/{org.id}", json={"email": "new@acme.example"}))
    eventually(lambda: world.stripe.all("customer", id=world.stripe_id(org.id), email="new@acme.example"))


def test_a_copy_that_arrived_as_its_shadow_ended_is_no_difference(world, org):
    world.stripe.faults.only, world.stripe.faults.drop_rate = is_meter_event, 1
    world.use(org)
    eventually(lambda: world.stripe.usage_total(world.stripe_id(org.id), ANCHORED))
    assert world.states("run", org.id, "--now") == {org.id: "moved"}
    assert world.parity(org.id)["result"] == "match"


async def test_a_batch_of_copies_is_whole_even_if_they_are_dropped_as_it_is_made(world, org):
    database = Database(world.sidecar.database_url)
    async with database.transaction() as connection:
        await connection.exec_driver_sql(
            f"INSERT INTO twbilling.leases VALUES ('usage:stripe:{org.id}', 'test', 'infinity')"
        )
    world.use(org)
    async with database.transaction() as connection:
        rows = await outbox.due_rows(connection, "stripe", [org.id], 10)
        await outbox.drop_shadows(connection, org.id)
        _, batch = await outbox.frozen_batch(connection, rows, 0)
    await database.aclose()
    assert len(batch) == 1 and batch == rows


def test_usage_dated_ahead_stays_with_the_provider_it_was_recorded_for(world, org):
    ahead = world.now + timedelta(minutes=2)
    org.record(occurredAt=ahead.isoformat())
    assert world.states("run", org.id, "--now") == {org.id: "scheduled"}
    assert instant(world.parity(org.id)["movesAt"]) == ahead

    org.record(occurredAt=(ahead + timedelta(minutes=1)).isoformat())
    assert "its move has begun" in world.cutover(
        "rollback", org.id, "--from", "stripe", status=NEEDS_ATTENTION
    )
