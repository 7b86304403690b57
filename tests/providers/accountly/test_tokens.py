import asyncio
from types import SimpleNamespace
from urllib.parse import parse_qsl

import httpx
import pytest

from tests.providers.accountly.support import CATALOG, CUSTOMER, settings, usage
from twbilling.providers.accountly.tokens import TokenCache
from twbilling.providers.accountly.transport import Transport
from twbilling.providers.protocol import ProviderUnavailableError


@pytest.fixture
def clock():
    return SimpleNamespace(now=0)


@pytest.fixture
async def tokens(mock, clock):
    cache = TokenCache(settings(accountly_scope="billing api"), Transport(), lambda: clock.now)
    yield cache
    await cache.aclose()


async def renewals():
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)


async def test_the_credentials_and_scope_go_in_the_form(mock, tokens):
    assert await tokens.get() == "t1"
    assert dict(parse_qsl(mock["token"].calls.last.request.content.decode())) == {
        "grant_type": "client_credentials",
        "scope": "billing api",
        "client_id": "twbilling",
        "client_secret": "s3cret+&é",
    }


@pytest.mark.parametrize(("lifetime", "still_fresh", "due"), [(300, 269, 271), (20, 14, 16)])
async def test_a_token_is_kept_and_then_renewed_before_it_expires(
    mock, tokens, clock, lifetime, still_fresh, due
):
    mock["token"].side_effect = [
        httpx.Response(200, json={"access_token": token, "expires_in": lifetime}) for token in ("old", "new")
    ]
    for clock.now in (0, still_fresh, due):
        assert await tokens.get() == "old"
        await renewals()
    assert (await tokens.get(), mock["token"].call_count) == ("new", 2)


async def test_a_failed_renewal_leaves_the_old_token_in_use_until_it_expires(mock, tokens, clock):
    await tokens.get()
    mock["token"].mock(side_effect=httpx.ConnectError)
    clock.now = 290
    for _ in range(5):
        assert await tokens.get() == "t1"
        await renewals()
    assert mock["token"].call_count == 2
    clock.now = 300
    with pytest.raises(ProviderUnavailableError, match="token endpoint"):
        await tokens.get()


async def test_many_callers_share_one_failure(mock, tokens):
    mock["token"].side_effect = [httpx.Response(429, headers={"Retry-After": "9"})]
    results = await asyncio.gather(*(tokens.get() for _ in range(30)), return_exceptions=True)
    assert {result.retry_after_seconds for result in results} == {9}


async def test_a_caller_who_gives_up_does_not_cancel_the_fetch_for_the_others(tokens):
    first, second = asyncio.create_task(tokens.get()), asyncio.create_task(tokens.get())
    await asyncio.sleep(0)
    first.cancel()
    assert await second == "t1"


async def test_a_second_401_is_an_outage(mock, mocked):
    mock["usage"].respond(401, json={"detail": "no"})
    with pytest.raises(ProviderUnavailableError, match="401 to a new token"):
        await mocked.send_usage(CATALOG, CUSTOMER, usage())
    assert [call.request.headers["authorization"] for call in mock["usage"].calls] == [
        "Bearer t1",
        "Bearer t2",
    ]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (
            httpx.Response(401, json={"error": "invalid_client", "error_description": "s3cret"}),
            "invalid_client",
        ),
        (httpx.Response(500, text="s3cret"), "500"),
        (httpx.Response(200, text="access_token=s3cret"), "not JSON"),
        (httpx.Response(200, json={"access_token": "s3cret\r\n"}), "cannot be read"),
        (httpx.Response(200, json={"access_token": "s3cret", "expires_in": "soon"}), "expires_in"),
    ],
)
async def test_a_token_failure_is_an_outage_that_shows_no_secret(mock, mocked, caplog, reply, cause):
    mock["token"].side_effect = [reply]
    with pytest.raises(ProviderUnavailableError, match=cause) as caught:
        await mocked.send_usage(CATALOG, CUSTOMER, usage())
    assert "s3cret" not in str(caught.value) + caplog.text
    assert not mock["usage"].called


async def test_concurrent_calls_share_one_token_and_one_renewal_after_a_401(accountly, provider):
    await asyncio.gather(*(provider.reconcile(CATALOG, dry_run=True) for _ in range(32)))
    assert accountly.tokens_issued == 1
    accountly.expire_tokens()
    await asyncio.gather(*(provider.reconcile(CATALOG, dry_run=True) for _ in range(32)))
    assert accountly.tokens_issued == 2
