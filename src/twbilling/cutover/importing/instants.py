"""Instants as databases, spreadsheets and Stripe write them. One that can be read in two ways is refused."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]

YEARS = range(2000, 2100)
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_EPOCH_SECONDS = re.compile(r"[0-9]{10}(\.[0-9]{1,6})?")
_TIME = re.compile(
    r"""(?:T|,?\s)\s?(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?
        \s?(?P<half>[AP]M)?
        \s?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>[0-5]\d))?)?$""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})", re.ASCII)
_DAY_FIRST = re.compile(r"(?P<day>\d\d?)\.?[- ](?P<month>[a-z]{3,9})\.?,?[- ](?P<year>\d{4}|\d\d)", re.ASCII)
_MONTH_FIRST = re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_NOT_A_DATE = "is not a date. Write it as 2027-01-31T09:30:00Z"


def read_instant(text: str, order: DateOrder | None, zone: tzinfo | None) -> datetime:
    """A date alone means the start of that day in `zone`, or else in UTC."""
    if _EPOCH_SECONDS.fullmatch(text):
        seconds, _, fraction = text.partition(".")
        instant = datetime.fromtimestamp(int(seconds), UTC).replace(microsecond=_microseconds(fraction))
    elif re.fullmatch(r"[0-9.,]+", text) and not _NUMERIC.fullmatch(text):
        raise ValueError(
            "is a bare number, and only seconds since 1970 are read as a date. Write it as 2027-01-31T09:30:00Z"
        )
    else:
        instant = _written(" ".join(text.split()), order, zone)
    if instant.year not in YEARS:
        raise ValueError(f"must lie between the years {YEARS[0]} and {YEARS[-1]}")
    return instant.astimezone(UTC)


def _written(text: str, order: DateOrder | None, zone: tzinfo | None) -> datetime:
    time = _TIME.search(text)
    year, month, day = _date(text[: time.start()] if time else text, order)
    try:
        start = datetime(year, month, day, tzinfo=zone or UTC)
        if time is None:
            return start
        instant = start.replace(
            hour=_hour(int(time["hour"]), time["half"]),
            minute=int(time["minute"]),
            second=int(time["second"] or 0),
            microsecond=_microseconds(time["fraction"] or ""),
        )
        if time["sign"] or time["utc"]:
            offset = timedelta(hours=int(time["hours"] or 0), minutes=int(time["minutes"] or 0))
            return instant.replace(tzinfo=timezone(-offset if time["sign"] == "-" else offset))
    except ValueError:
        raise ValueError("is a day or time that does not exist") from None
    if zone is None:
        raise ValueError("has no offset. Give the file's zone, such as --timezone UTC")
    if instant.utcoffset() != instant.replace(fold=1).utcoffset():
        raise ValueError(f"falls in a clock change in {zone}. Add its offset")
    return instant


def _microseconds(fraction: str) -> int:
    return int(fraction[:6].ljust(6, "0"))


def _hour(hour: int, half: str | None) -> int:
    if half is None:
        return hour
    if not 1 <= hour <= 12:
        raise ValueError(hour)
    return hour % 12 + (12 if half.upper() == "PM" else 0)


def _date(text: str, order: DateOrder | None) -> tuple[int, int, int]:
    if found := _NUMERIC.fullmatch(text):
        return _numeric_date(found[1], found[3], found[4], found[2], order)
    text = _WEEKDAY.sub("", text.lower())
    if found := _DAY_FIRST.fullmatch(text) or _MONTH_FIRST.fullmatch(text):
        for month, name in enumerate(_MONTHS, 1):
            if name.startswith(found["month"]):
                return _year(found["year"]), month, int(found["day"])
    raise ValueError(_NOT_A_DATE)


def _numeric_date(a: str, b: str, c: str, mark: str, order: DateOrder | None) -> tuple[int, int, int]:
    if len(a) == 4 or (order == "ymd" and len(c) <= 2):
        return _year(a), int(b), int(c)
    if order not in ("dmy", "mdy"):
        if len(c) != 4:
            raise ValueError("may be read in several ways. Give --dates dmy, mdy or ymd")
        if int(a) > 12 or int(a) == int(b) or mark == ".":
            order = "dmy"
        elif int(b) > 12:
            order = "mdy"
        else:
            raise ValueError("may have the day or the month first. Give --dates dmy or --dates mdy")
    return (_year(c), int(b), int(a)) if order == "dmy" else (_year(c), int(a), int(b))


def _year(digits: str) -> int:
    return int(digits) + (2000 if len(digits) == 2 else 0)
