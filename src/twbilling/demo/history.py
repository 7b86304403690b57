"""A sample's past, worked out backwards from now: when it joined, and what it used each day."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, groupby, pairwise

from twbilling.catalog.model import Catalog
from twbilling.core.periods import DAY, add_months, first_cycle, period_of
from twbilling.demo.samples import Sample


@dataclass(frozen=True)
class Use:
    at: datetime
    meter: str
    quantity: int


def joined_at(sample: Sample, now: datetime) -> datetime:
    """A whole number of days before `now`."""
    return add_months(now - sample.days_into_period * DAY, -sample.closed_periods)


def uses(sample: Sample, catalog: Catalog, now: datetime) -> Iterator[Use]:
    """The open period adds up to exactly the sample's figures; each earlier one is a little smaller."""
    dice, joined = random.Random(sample.id), joined_at(sample, now)
    days = [joined + count * DAY for count in range((now - joined).days + 1 - sample.idle_days)]
    cycles = (first_cycle(joined),)
    periods = [list(run) for _, run in groupby(days, lambda day: period_of(cycles, day))]
    for meter, total in sample.usage.items():
        if catalog.meters[meter].kind == "gauge":
            yield from _spread(meter, total, days, dice)
            continue
        for age, period in enumerate(reversed(periods)):
            yield from _spread(meter, total * (100 - 9 * age) // 100, period, dice)


def _spread(meter: str, total: int, days: list[datetime], dice: random.Random) -> Iterator[Use]:
    """Growing, uneven, and quiet at weekends."""
    weights = (
        (len(days) + count) * dice.randint(6, 12) * (3 if day.weekday() < 5 else 1)
        for count, day in enumerate(days)
    )
    running = [0, *accumulate(weights)]
    so_far = (total * weight // running[-1] for weight in running)
    for day, (before, after) in zip(days, pairwise(so_far), strict=True):
        if after > before:
            yield Use(day, meter, after - before)
