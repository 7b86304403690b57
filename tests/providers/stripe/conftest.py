import asyncio

import pytest

from tests.providers.stripe.support import CATALOG, START, Org, provider_for
from tests.standins.stripe.standin import StripeStandIn


@pytest.fixture(scope="package")
def running_stripe():
    with StripeStandIn() as server:
        yield server


@pytest.fixture(scope="package")
def reconciled(running_stripe):
    async def reconcile():
        provider = provider_for(running_stripe)
        await provider.reconcile(CATALOG, dry_run=False)
        await provider.aclose()

    running_stripe.reset(START)
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(reconcile())
    return running_stripe.account


@pytest.fixture
def stripe(running_stripe):
    running_stripe.reset(START)
    return running_stripe


@pytest.fixture
async def provider(stripe):
    provider = provider_for(stripe)
    yield provider
    await provider.aclose()


@pytest.fixture
def org(reconciled, stripe, provider):
    """Unknown to Stripe, which has the catalog."""
    stripe.account.copy_from(reconciled)
    return Org(stripe, provider)


@pytest.fixture
async def free(org):
    await org.ensure()
    await org.subscribe("tw-free")
    return org


@pytest.fixture
async def pro(org, stripe):
    await org.ensure()
    stripe.add_card(org.id)
    await org.subscribe()
    return org
