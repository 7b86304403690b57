"""Who is in the demo. The plans and meters are those of the packaged catalog."""

from collections.abc import Mapping
from dataclasses import dataclass

PRO, ENTERPRISE = "tw-pro", "tw-enterprise"
METERS = ("credential.issued", "credential.verified", "blockchain.tx", "did.created", "wallet.seat")


@dataclass(frozen=True)
class Sample:
    id: str
    name: str
    situation: str
    usage: Mapping[str, int]
    """By meter: what this period has used so far, or a gauge's level."""
    plan: str | None = None
    trial: bool = False
    closed_periods: int = 0
    days_into_period: int = 24
    payment_failed_days_ago: int | None = None
    idle_days: int = 0
    """The last days, in which nothing was used."""
    downgrade_to: str | None = None


def _usage(*quantities: int) -> dict[str, int]:
    return dict(zip(METERS, quantities, strict=True))


SAMPLES = (
    Sample("acme", "Acme Academy", "near a limit", _usage(412, 1_130, 186, 9, 3), closed_periods=1),
    Sample(
        "borealis",
        "Borealis Health",
        "in overage",
        _usage(58_240, 171_300, 4_312, 1_870, 412),
        plan=PRO,
        closed_periods=2,
    ),
    Sample(
        "cobalt",
        "Cobalt Labs",
        "on trial",
        _usage(3_480, 9_150, 640, 112, 18),
        plan=PRO,
        trial=True,
        days_into_period=9,
    ),
    Sample(
        "dunmore",
        "Dunmore Freight",
        "past due",
        _usage(21_700, 88_400, 1_925, 640, 150),
        plan=PRO,
        closed_periods=2,
        payment_failed_days_ago=3,
    ),
    Sample(
        "evergreen",
        "Evergreen Bank",
        "downgrade scheduled",
        _usage(64_900, 183_000, 12_480, 3_300, 1_240),
        plan=ENTERPRISE,
        closed_periods=1,
        downgrade_to=PRO,
    ),
    Sample(
        "foxglove",
        "Foxglove Events",
        "suspended",
        _usage(9_300, 30_100, 710, 260, 44),
        plan=PRO,
        closed_periods=1,
        payment_failed_days_ago=11,
        idle_days=4,
    ),
    Sample("granite", "Granite Studio", "new", {}, days_into_period=0),
)
