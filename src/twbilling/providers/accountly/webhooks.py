"""Verifies and reads Accountly's webhooks."""

import hashlib
import hmac
from dataclasses import replace
from typing import Any, Literal

from pydantic import SecretStr

from twbilling.core.errors import InvalidError, UnauthenticatedError
from twbilling.core.jsonio import load_json
from twbilling.core.text import ORGANIZATION_ID, excerpt
from twbilling.providers.accountly.client import EXTERNAL_REF_PREFIX
from twbilling.providers.accountly.replies import read_status
from twbilling.providers.protocol import Notice, Webhook

MAX_TEXT_LENGTH = 255

_PAYMENTS: dict[str, Literal["failed", "succeeded"]] = {
    "invoice.payment_failed": "failed",
    "invoice.payment_succeeded": "succeeded",
}
_KILLBILL_IDS = ("killbillSubscriptionId", "killbillBundleId")


def read_webhook(webhook: Webhook, secret: SecretStr | None) -> Notice:
    _verify(webhook, secret)
    try:
        body = load_json(webhook.body)
    except ValueError as error:
        raise InvalidError("invalid_webhook", f"The body is not JSON: {excerpt(error, 200)}.") from None
    if not isinstance(body, dict) or not (event := _text(body, "event")):
        raise InvalidError("invalid_webhook", "The body must be a JSON object that names its event.")

    hint = Notice(event, organization_id=_organization_id(body), customer_id=_text(body, "subscriberId"))
    if event not in _PAYMENTS and event != "subscription.updated":
        return hint
    notice = replace(
        hint,
        subscription_id=_text(body, "subscriptionId"),
        ids={name: value for name in _KILLBILL_IDS if (value := _text(body, name))},
    )
    if event in _PAYMENTS:
        # The status may read Active right through a failed payment.
        return replace(notice, payment=_PAYMENTS[event])
    status = _text(body, "status")
    return replace(
        notice, plan_code=_text(body, "planName"), status=read_status(status), status_text=status or ""
    )


def _verify(webhook: Webhook, secret: SecretStr | None) -> None:
    if key := secret.get_secret_value().encode() if secret else b"":
        expected = "sha256=" + hmac.new(key, webhook.body, hashlib.sha256).hexdigest()
        given = webhook.headers.get("x-accountly-signature", "")
        if given.isascii() and hmac.compare_digest(given, expected):
            return
    raise UnauthenticatedError(
        "invalid_signature",
        "X-Accountly-Signature must be sha256= and the HMAC of the body under the webhook secret.",
    )


def _text(body: dict[str, Any], name: str) -> str | None:
    """An id that has to be cut or cleaned then matches nothing, where None might be taken to match any."""
    value = body.get(name)
    return excerpt(value, MAX_TEXT_LENGTH) or None if type(value) in (str, int) else None


def _organization_id(body: dict[str, Any]) -> str | None:
    reference = _text(body, "externalRef") or ""
    candidate = reference.removeprefix(EXTERNAL_REF_PREFIX)
    return candidate if candidate != reference and ORGANIZATION_ID.fullmatch(candidate) else None
