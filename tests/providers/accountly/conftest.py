import httpx
import pytest
import respx

from tests.providers.accountly.support import APP, MOCK_URL, settings
from tests.standins.accountly import AccountlyStandIn
from twbilling.providers.accountly.provider import AccountlyProvider
from twbilling.providers.accountly.transport import Transport


@pytest.fixture(scope="session")
def _running():
    with AccountlyStandIn() as standin:
        yield standin


@pytest.fixture
def accountly(_running):
    _running.reset()
    return _running


@pytest.fixture
async def make_provider():
    made = []

    def make(*env, **changes):
        # respx sees only httpx, so with no stand-in usage goes that way too.
        made.append(AccountlyProvider(settings(*env, **changes), None if env else Transport()))
        return made[-1]

    yield make
    for provider in made:
        await provider.aclose()


@pytest.fixture
def provider(make_provider, accountly):
    """Talks to the stand-in."""
    return make_provider(accountly.env())


@pytest.fixture
def mock():
    """Hands out tokens t1, t2 and so on, and lists one plan. Any other request fails the test."""

    def token(request, route):
        return httpx.Response(200, json={"access_token": f"t{route.call_count + 1}", "expires_in": 300})

    with respx.mock(base_url=MOCK_URL, assert_all_called=False) as router:
        router.post("/token", name="token").mock(side_effect=token)
        plan = {"planId": "p2", "name": "tw-pro", "killbillPlanName": "trustweave-pro-monthly"}
        router.get(f"{APP}/plans", name="plans").respond(json=[plan])
        router.post(f"{APP}/usage-events", name="usage").respond(json={"replayed": False, "quantity": "1"})
        router.post(f"{APP}/usage-variables").respond(400, json={"detail": "It is already declared"})
        yield router


@pytest.fixture
def mocked(make_provider, mock):
    """Talks to respx."""
    return make_provider()
