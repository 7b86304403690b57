"""How the sidecar's things are named, marked and counted at Stripe."""

import json
import re
from base64 import urlsafe_b64encode
from datetime import UTC, datetime
from decimal import ROUND_FLOOR, Decimal
from hashlib import sha256

from twbilling.core.amounts import WIDE, minor_digits
from twbilling.providers.protocol import Customer, ProviderUnavailableError

# Metadata keys.
ORGANIZATION = "twbilling_organization"
GENERATION = "twbilling_generation"
PLAN = "twbilling_plan"
METER = "twbilling_meter"
TERMS = "twbilling_terms"
CHECKOUT = "twbilling_checkout"
REPLACES = "twbilling_replaces"
ENDED_AS = "twbilling_ended_as"
ADDED = "twbilling_added"
PURPOSE = "twbilling_purpose"
MARK = "twbilling_mark"

_PLACEHOLDER = "free:"
# Stripe counts these in other units than ISO 4217 does.
_ODD_CURRENCIES = ("ISK", "MGA", "UGX")


def digest(*parts: object) -> str:
    return urlsafe_b64encode(sha256(json.dumps([str(part) for part in parts]).encode()).digest()).decode()[
        :40
    ]


def slug(*keys: str) -> str:
    """Readable, and still distinct for keys that differ only in case or punctuation."""
    readable = re.sub(r"[^a-z0-9]", "_", "_".join(keys).lower())[:70]
    return f"twbilling_{readable}_{sha256(':'.join(keys).encode()).hexdigest()[:8]}"


def event_name(meter: str, *, rated: bool) -> str:
    """Each meter has a twin that no price ever refers to, for usage that Stripe must count and not charge."""
    return slug(meter) if rated else slug(meter, "unrated")


def lookup_key(plan_code: str, meter: str | None = None) -> str:
    return f"twbilling:{plan_code}:{meter}" if meter else f"twbilling:{plan_code}"


def placeholder(customer: Customer) -> str:
    """The id of a subscription with no fee, which Stripe does not hold."""
    return f"{_PLACEHOLDER}{customer.organization_id}:{customer.generation}"


def is_placeholder(subscription_id: str | None) -> bool:
    return (subscription_id or "").startswith(_PLACEHOLDER)


def ownership(customer: Customer) -> dict[str, str]:
    return {ORGANIZATION: customer.organization_id, GENERATION: str(customer.generation)}


def stamp(at: datetime) -> int:
    return int(at.replace(microsecond=0).timestamp())


def instant(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def in_cents(amount: Decimal, currency: str) -> Decimal:
    """In the currency's smallest coin, unrounded."""
    if currency in _ODD_CURRENCIES or minor_digits(currency) > 2:
        raise ProviderUnavailableError(f"The stripe provider cannot bill in {currency}")
    return amount.scaleb(minor_digits(currency), WIDE)


def whole_cents(amount: Decimal, currency: str) -> int:
    return int(in_cents(amount, currency).to_integral_value(ROUND_FLOOR))


def from_cents(cents: int | Decimal, currency: str) -> Decimal:
    return Decimal(cents).scaleb(-minor_digits(currency.upper()), WIDE)
