"""What Accountly answers. Only ids and names are required; any other field that makes no sense is None."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, Generic, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    RootModel,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)
from pydantic.alias_generators import to_camel

from twbilling.core.amounts import read_decimal
from twbilling.core.jsonio import load_json
from twbilling.providers.protocol import ProviderStatus, ProviderUnavailableError

M = TypeVar("M", bound=BaseModel)

_STATUSES: dict[str, ProviderStatus] = {
    "active": "active",
    "trialing": "active",
    "pastdue": "past_due",
    "canceled": "canceled",
    "cancelled": "canceled",
}


def fold(word: str | None) -> str:
    """A word without its case or separators, so that PastDue, past_due and PAST-DUE are one."""
    return "".join(filter(str.isalnum, word or "")).lower()


def read_status(text: str | None) -> ProviderStatus | None:
    return _STATUSES.get(fold(text), "unknown") if text else None


def read_amount(value: object) -> Decimal | None:
    """An exact number that is not negative, or None for anything else."""
    try:
        amount = read_decimal(value)
    except ValueError:
        return None
    return amount if amount >= 0 else None


def _or_none(value: object, handler: ValidatorFunctionWrapHandler) -> Any:
    try:
        return handler(value)
    except ValidationError:
        return None


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _zoned(when: datetime) -> datetime:
    return when if when.tzinfo else when.replace(tzinfo=UTC)


_LENIENT = WrapValidator(_or_none)
Id = Annotated[str, Field(pattern=r"^[!-~]{1,255}$"), BeforeValidator(_as_text)]
Text = Annotated[str | None, BeforeValidator(_as_text), _LENIENT]
Amount = Annotated[Decimal | None, PlainValidator(read_amount)]
Flag = Annotated[bool | None, _LENIENT]


class _Reply(BaseModel):
    # Accountly mixes camelCase with snake_case, so both are read everywhere.
    model_config = ConfigDict(alias_generator=to_camel, validate_by_name=True, frozen=True)


class Listing(RootModel[list[M]], Generic[M]):
    """One unreadable item spoils the list: to skip it would be to create it a second time."""


class Acknowledgement(_Reply):
    """A reply of which nothing is needed, except that it is not some proxy's page."""


class Token(_Reply):
    access_token: Annotated[str, Field(pattern=r"^[!-~]+$", max_length=65_536, repr=False)]
    expires_in: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 60


class NewApplication(_Reply):
    id: Id


class Application(_Reply):
    id: Id
    name: str
    created_at: Annotated[Annotated[datetime, AfterValidator(_zoned)] | None, _LENIENT] = None


class LiveQuota(_Reply):
    event_type: str
    hard_limit: Amount = None
    period: Text = None


class NewPlan(_Reply):
    plan_id: Id


class LivePlan(_Reply):
    plan_id: Id
    name: str
    monthly_fee: Amount = None
    level: Annotated[int | None, _LENIENT] = None
    is_default: Flag = None
    killbill_product_name: Text = None
    killbill_plan_name: Text = None
    killbill_price_list: Text = None
    quotas: tuple[LiveQuota, ...] | None = None

    def quotas_for(self, meter: str) -> list[LiveQuota]:
        return [quota for quota in self.quotas or () if quota.event_type == meter]


class Subscriber(_Reply):
    subscriber_id: Id
    killbill_account_id: Annotated[Id | None, _LENIENT] = None


class NewSubscription(_Reply):
    subscription_id: Id


class Entitlement(_Reply):
    status: Text = None
    quota_envelope_json: Any = None


class UsageReceipt(_Reply):
    replayed: Flag = None
    quantity: Amount = None


def parse(model: type[M], body: bytes, peer: str = "Accountly") -> M:
    """Read a successful reply. The error names the fault and quotes nothing, as the body may hold a token."""
    try:
        return model.model_validate(load_json(body or b"{}"))
    except ValidationError as errors:
        error = errors.errors()[0]
        cause = f"{'.'.join(map(str, error['loc'])) or 'body'}: {error['msg']}"
    except ValueError:
        cause = "it is not JSON"
    raise ProviderUnavailableError(f"The reply from {peer} cannot be read ({cause})")
