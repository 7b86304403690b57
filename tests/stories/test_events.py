"""Events out, as a backend receives them."""

import base64

import pytest
from standardwebhooks import Webhook
from starlette.requests import Request
from starlette.responses import Response

from tests.standins.server import StandInServer
from tests.support.race import race
from tests.support.sidecar import eventually, ok

SECRET = "whsec_" + base64.b64encode(b"a signing key of thirty-two bytes").decode()


class Receiver(StandInServer):
    def __init__(self):
        super().__init__(self._receive)
        self.events = {}

    async def _receive(self, scope, receive, send):
        request = Request(scope, receive)
        self.events[request.headers["webhook-id"]] = Webhook(SECRET).verify(
            await request.body(), dict(request.headers)
        )
        await Response(status_code=204)(scope, receive, send)

    def data(self, type, sidecar):
        eventually(lambda: not sidecar.items("/admin/events", waiting=True))
        return [event["data"] for event in self.events.values() if event["type"] == type]


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def sidecar(start, receiver):
    sidecar = start(
        TWBILLING_EVENTS_URL=receiver.url, TWBILLING_EVENTS_SECRET=SECRET, TWBILLING_TEST_CLOCK=True
    )
    sidecar.set_clock("2031-01-01T00:00:00Z")
    return sidecar


def test_a_receiver_that_was_down_gets_every_version_across_a_restart(sidecar, receiver):
    receiver.stop()
    org = sidecar.organization()
    ok(org.start_trial())
    sidecar.advance(days=11)
    sidecar.advance(days=4)
    ok(org.set_plan("tw-pro"))
    org.payment("failed")
    eventually(lambda: all(event["lastError"] for event in sidecar.items("/admin/events")))
    sidecar.restart()
    receiver.faults.drop_next = 2
    receiver.start()

    updates = sorted(
        (each["subscription"] for each in receiver.data("subscription.updated", sidecar)),
        key=lambda each: each["version"],
    )
    assert [(each["version"], each["tier"], each["status"]) for each in updates] == [
        (1, "FREE", "ACTIVE"),
        (2, "PRO", "TRIALING"),
        (3, "FREE", "ACTIVE"),
        (4, "PRO", "ACTIVE"),
        (5, "PRO", "PAST_DUE"),
    ]
    (ending,) = receiver.data("trial.ending", sidecar)
    assert (ending["organizationId"], ending["subscription"]["trialEnd"]) == (org.id, "2031-01-15T00:00:00Z")


def test_quota_events_come_once_for_each_window_and_limit_on_any_number_of_replicas(start, sidecar, receiver):
    replicas, org = (sidecar, start(beside=sidecar)), sidecar.organization()
    ok(org.consume(399))
    race([(replicas[number % 2], "POST", "/entitlements/consume", org.event(5)) for number in range(30)])
    org.record(7)
    ok(org.override(limit=600))
    ok(org.consume())
    sidecar.advance(days=31)
    org.record(600)

    def seen(type):
        return sorted(
            (each["quota"]["resetsAt"][:7], each["quota"]["limit"]) for each in receiver.data(type, sidecar)
        )

    assert seen("quota.warning") == [("2031-02", 500), ("2031-02", 600), ("2031-03", 600)]
    assert seen("quota.exhausted") == [("2031-02", 500), ("2031-03", 600)]
