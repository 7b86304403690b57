import hmac
import json

import pytest

from tests.providers.accountly.support import settings
from twbilling.core.errors import InvalidError, UnauthenticatedError
from twbilling.core.text import require_storable
from twbilling.providers.accountly.provider import AccountlyProvider
from twbilling.providers.protocol import Notice, Webhook

BODY = {
    "event": "subscription.updated",
    "subscriptionId": "sub",
    "killbillSubscriptionId": "kb-sub",
    "killbillBundleId": "kb-bundle",
    "planId": "p2",
    "planName": "tw-pro",
    "subscriberId": "who",
    "externalRef": "trustweave:org:7",
    "status": "Canceled",
}
RAW = json.dumps(BODY).encode()
IDS = {"killbillSubscriptionId": "kb-sub", "killbillBundleId": "kb-bundle"}
NAMED = {"organization_id": "7", "customer_id": "who"}


def sign(raw, key=b"hook"):
    return "sha256=" + hmac.new(key, raw, "sha256").hexdigest()


def receive(raw, signature, **changes):
    headers = {} if signature is None else {"x-accountly-signature": signature}
    return AccountlyProvider(settings(**changes)).parse_webhook(Webhook(raw, headers, {}))


def notice(**changes):
    raw = json.dumps(BODY | changes).encode()
    return receive(raw, sign(raw))


def test_an_update_gives_the_plan_the_status_and_the_ids():
    assert notice() == Notice(
        "subscription.updated",
        **NAMED,
        subscription_id="sub",
        plan_code="tw-pro",
        status="canceled",
        status_text="Canceled",
        ids=IDS,
    )


@pytest.mark.parametrize("outcome", ["failed", "succeeded"])
def test_a_payment_says_nothing_of_plan_or_status(outcome):
    event = f"invoice.payment_{outcome}"
    assert notice(event=event) == Notice(event, **NAMED, subscription_id="sub", payment=outcome, ids=IDS)


def test_an_unknown_event_is_only_a_hint():
    assert notice(event="subscription.paused") == Notice("subscription.paused", **NAMED)


@pytest.mark.parametrize(
    "signature", [None, "", "sha256=", "sha256=é", sign(RAW)[7:], sign(RAW + b" "), sign(RAW, b"other")]
)
def test_a_bad_signature_is_refused(signature):
    with pytest.raises(UnauthenticatedError):
        receive(RAW, signature)


def test_with_no_secret_set_no_signature_is_good():
    with pytest.raises(UnauthenticatedError):
        receive(RAW, sign(RAW, b""), env={})


@pytest.mark.parametrize("raw", [b"", b"{", b"\xff", b"[]", b"{}", b'{"event":[]}'])
def test_a_signed_body_that_cannot_be_read_is_invalid(raw):
    with pytest.raises(InvalidError):
        receive(raw, sign(raw))


@pytest.mark.parametrize(
    "reference",
    [None, 7, "7", "other:org:7", "trustweave:org:", "trustweave:org:7\n", "trustweave:org:" + "7" * 65],
)
def test_a_foreign_reference_names_no_organization(reference):
    assert notice(externalRef=reference).organization_id is None


def test_all_text_is_bounded_and_storable():
    names = ("subscriptionId", "subscriberId", "planName", "status", "killbillBundleId")
    read = notice(**dict.fromkeys(names, "a\0\ud800" + "x" * 9999), killbillSubscriptionId={"a": 1})
    texts = [read.subscription_id, read.customer_id, read.plan_code, read.status_text, *read.ids.values()]
    assert [len(require_storable(text)) for text in texts] == [255] * 5
    assert read.status == "unknown"
