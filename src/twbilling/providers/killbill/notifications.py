"""Push notifications. They are unsigned, so the address holds a secret and the body is only a hint."""

import hmac

from pydantic import SecretStr

from twbilling.core.errors import InvalidError, UnauthenticatedError
from twbilling.core.jsonio import load_json
from twbilling.core.text import excerpt
from twbilling.providers.killbill import wire
from twbilling.providers.protocol import Notice, Webhook


def parse_notification(webhook: Webhook, secret: SecretStr | None) -> Notice:
    expected = secret.get_secret_value() if secret else ""
    given = webhook.query.get("secret", "")
    if not expected or not hmac.compare_digest(_bytes(given), _bytes(expected)):
        raise UnauthenticatedError(
            "bad_signature",
            "The address must end in ?secret= and the value of TWBILLING_KILLBILL_WEBHOOK_SECRET.",
        )
    try:
        notification = wire.Notification.model_validate(load_json(webhook.body))
    except ValueError:
        raise InvalidError(
            "bad_webhook", "The body must be a Kill Bill notification: JSON with eventType and accountId."
        ) from None
    account_id = notification.account_id
    return Notice(
        event=excerpt(notification.event_type, 100), customer_id=str(account_id) if account_id else None
    )


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
