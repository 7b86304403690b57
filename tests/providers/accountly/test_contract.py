"""What goes on the wire, and what each kind of answer is taken to mean."""

import asyncio
import json
from dataclasses import replace
from decimal import Decimal

import httpx
import pytest
from hypothesis import example, given
from hypothesis import settings as examples
from hypothesis import strategies as st

from tests.providers.accountly.support import APP, CATALOG, CUSTOMER, ISSUED, NOW, usage
from twbilling.providers.accountly.client import header_key
from twbilling.providers.accountly.transport import MAX_REPLY_BYTES
from twbilling.providers.protocol import Created, ProviderPlan, ProviderRefusedError, ProviderUnavailableError

SUBSCRIPTIONS = f"{APP}/subscribers/who/subscriptions"


async def test_usage_goes_with_its_key_a_plain_quantity_and_its_properties_unchanged(mock, mocked):
    properties = '{"usd": 1.10,  "chain":"é"}'
    await mocked.send_usage(CATALOG, CUSTOMER, usage("did:web:a b#1", "1E-9", properties=properties))
    request = mock["usage"].calls.last.request
    assert request.headers["idempotency-key"] == "org:7:credential.issued:did:web:a b#1"
    assert request.headers["authorization"] == "Bearer t1"
    assert json.loads(request.content) == {
        "subscriberAccountId": "who",
        "eventType": ISSUED,
        "quantity": "0.000000001",
        "unit": "credential",
        "source": "trustweave",
        "occurredAt": "2026-06-01T12:00:00Z",
        "properties": properties,
    }


@examples(derandomize=True, database=None, deadline=None)
@given(st.text(max_size=300))
@example("a\r\nX-Other: 1")
@example("trailing ")
@example("\ud800")
def test_every_key_is_a_safe_header_value_that_no_neighbour_shares(business_id):
    key = f"org:7:m:{business_id}"
    sent = header_key(key)
    assert sent.isascii() and sent.isprintable() and sent == sent.strip()
    neighbours = {key.strip(), key + " ", key.encode("ascii", "replace").decode(), sent} - {key}
    assert sent not in map(header_key, neighbours)


async def test_a_replay_is_success_and_is_logged_only_if_its_quantity_differs(mock, mocked, caplog):
    mock["usage"].respond(json={"replayed": True, "quantity": "2.000", "later": {}})
    await mocked.send_usage(CATALOG, CUSTOMER, usage(quantity="2"))
    assert "Accountly holds" not in caplog.text
    await mocked.send_usage(CATALOG, CUSTOMER, usage(quantity="3"))
    assert "Accountly holds 2 for org:7:credential.issued:a, not 3" in caplog.text


@pytest.mark.parametrize("status", [400, 404, 409, 422])
async def test_a_refusal_carries_the_detail_on_one_bounded_line(mock, mocked, status):
    mock["usage"].respond(status, json={"detail": "too\nold\0" + "x" * 5000})
    with pytest.raises(ProviderRefusedError, match="too old") as caught:
        await mocked.send_usage(CATALOG, CUSTOMER, usage())
    assert str(caught.value).isprintable() and len(str(caught.value)) < 500
    assert not caught.value.final


@pytest.mark.parametrize(
    ("status", "tries"), [(302, 1), (403, 1), (404, 1), (408, 1), (429, 1), (500, 1), (502, 2), (503, 2)]
)
async def test_an_outage_or_a_fault_of_set_up_is_never_a_refusal(mock, mocked, status, tries):
    mock["usage"].respond(status, text="<html>No</html>", headers={"Location": "/elsewhere"})
    with pytest.raises(ProviderUnavailableError, match=str(status)):
        await mocked.send_usage(CATALOG, CUSTOMER, usage())
    assert mock["usage"].call_count == tries


@pytest.mark.parametrize("status", [429, 503])
async def test_retry_after_is_passed_on_and_not_cut_short(mock, mocked, status):
    mock["usage"].respond(status, headers={"Retry-After": "17"})
    with pytest.raises(ProviderUnavailableError) as caught:
        await mocked.send_usage(CATALOG, CUSTOMER, usage())
    assert (caught.value.retry_after_seconds, mock["usage"].call_count) == (17, 1)


@pytest.mark.parametrize("error", [httpx.ConnectError, httpx.ReadTimeout, httpx.RemoteProtocolError])
async def test_a_network_fault_is_retried_once_for_usage_and_never_for_subscribe(mock, mocked, error):
    mock["usage"].side_effect = [error, httpx.Response(200, json={"replayed": True})]
    await mocked.send_usage(CATALOG, CUSTOMER, usage())
    assert mock["usage"].call_count == 2

    subscribe = mock.post(SUBSCRIPTIONS).mock(side_effect=error)
    with pytest.raises(ProviderUnavailableError, match=error.__name__):
        await mocked.subscribe(CATALOG, CUSTOMER, "tw-pro", NOW)
    assert subscribe.call_count == 1


async def test_a_reply_that_trickles_in_for_ever_meets_the_deadline(mock, make_provider):
    async def trickle():
        while True:
            yield b" "
            await asyncio.sleep(0.01)

    mock["usage"].mock(side_effect=lambda request: httpx.Response(200, content=trickle()))
    with pytest.raises(ProviderUnavailableError, match=r"within 0\.2 s"):
        await make_provider(provider_timeout_seconds=0.2).send_usage(CATALOG, CUSTOMER, usage())


async def test_an_oversized_reply_is_abandoned(mock, mocked):
    mock["plans"].respond(content=b"[" + b" " * MAX_REPLY_BYTES + b"]")
    with pytest.raises(ProviderUnavailableError, match=f"over {MAX_REPLY_BYTES} bytes"):
        await mocked.read_plans(CATALOG)


@pytest.mark.parametrize(
    "body",
    [b"", b"<html>Sign in</html>", b"[1]", b"null", b'{"a":', b"\xff", b"[" * 9999],
    ids=lambda b: b[:6],
)
async def test_an_unreadable_success_is_not_taken_for_one(mock, mocked, body):
    mock["usage"].respond(content=body)
    mock.post(SUBSCRIPTIONS).respond(201, content=body)
    with pytest.raises(ProviderUnavailableError, match="cannot be read"):
        await mocked.send_usage(CATALOG, CUSTOMER, usage())
    with pytest.raises(ProviderUnavailableError, match="cannot be read"):
        await mocked.subscribe(CATALOG, CUSTOMER, "tw-pro", NOW)
    mock["plans"].respond(content=body)
    with pytest.raises(ProviderUnavailableError, match="cannot be read"):
        await mocked.read_plans(CATALOG)


async def test_a_page_in_place_of_a_204_does_not_confirm_a_plan_change(mock, mocked):
    mock.patch(f"{SUBSCRIPTIONS}/sub").respond(200, text="<html>Sign in</html>")
    with pytest.raises(ProviderUnavailableError, match="not JSON"):
        await mocked.change_plan(CATALOG, CUSTOMER, "tw-pro", NOW)


async def test_plans_may_gain_fields_omit_them_or_hold_nonsense(mock, mocked):
    quotas = [
        {"eventType": ISSUED, "hardLimit": 7, "period": "MONTH", "new": 1},
        {"eventType": "did.created", "hardLimit": -1, "period": "Month"},
        {"eventType": "credential.verified"},
    ]
    mock["plans"].respond(
        json=[
            {"planId": 1, "name": "tw-free", "quotas": None, "level": "low", "monthlyFee": "NaN"},
            {"planId": "b", "name": "tw-pro", "monthlyFee": 99.1, "quotas": quotas, "colour": "red"},
            {"planId": "c", "name": "another"},
        ]
    )
    assert await mocked.read_plans(CATALOG) == {
        "tw-free": ProviderPlan(),
        "tw-pro": ProviderPlan(Decimal("99.1"), {ISSUED: 7}),
    }


async def test_a_subscriber_is_sent_with_what_is_known_of_it(mock, mocked):
    route = mock.post(f"{APP}/subscribers").respond(201, json={"subscriberId": "s", "killbillAccountId": "k"})
    created = await mocked.ensure_customer(CATALOG, replace(CUSTOMER, name="Acme"))
    assert created == Created("s", {"killbillAccountId": "k"})
    sent = json.loads(route.calls.last.request.content)
    assert sent == {"externalRef": "trustweave:org:7", "displayName": "Acme"}


@pytest.mark.parametrize(("given_id", "segment"), [("a/b?c", "a%2Fb%3Fc"), ("..", "%2E%2E")])
async def test_an_id_stays_one_segment_of_the_path(mock, mocked, given_id, segment):
    route = mock.delete().respond(204)
    await mocked.cancel(CATALOG, replace(CUSTOMER, subscription_id=given_id), NOW)
    assert route.calls.last.request.url.raw_path.decode() == f"{SUBSCRIPTIONS}/{segment}"


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("Active", "active"),
        ("TRIALING", "active"),
        ("PastDue", "past_due"),
        ("past_due", "past_due"),
        ("Past-Due", "past_due"),
        ("Cancelled", "canceled"),
        ("Inactive", "unknown"),
        (None, None),
    ],
)
async def test_a_status_is_read_without_regard_to_case_or_separators(mock, mocked, text, status):
    mock.get(f"{APP}/subscribers/who/entitlement").respond(json={"status": text})
    reading = await mocked.read(CATALOG, CUSTOMER)
    assert (reading.status, reading.status_text) == (status, text or "")


@pytest.mark.parametrize(
    ("envelope", "limits", "used"),
    [
        ('{"credential.issued":{"used":0.1,"limit":500}}', {ISSUED: 500}, {ISSUED: Decimal("0.1")}),
        ('{"credential.issued":{"limit":0},"did.created":{"used":"3"}}', {ISSUED: 0}, {"did.created": 3}),
        ('{"credential.issued":{"used":-1,"limit":true},"did.created":5}', {}, {}),
        ('{"credential.issued":{"used":1e999,"limit":null}}', {}, {}),
        ('{"wallet.seat":{"used":9,"limit":9},"unknown":{"used":1,"limit":1}}', {}, {}),
        ({ISSUED: {"limit": 4}}, {ISSUED: 4}, {}),
        *((empty, {}, {}) for empty in ("{}", "", "{", "[]", "null", None, 5)),
    ],
)
async def test_an_envelope_gives_as_much_as_makes_sense(mock, mocked, envelope, limits, used):
    mock.get(f"{APP}/subscribers/who/entitlement").respond(
        json={"status": "Active", "quotaEnvelopeJson": envelope}
    )
    reading = await mocked.read(CATALOG, CUSTOMER)
    assert (reading.status, reading.limits, reading.used) == ("active", limits, used)
