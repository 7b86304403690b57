"""Numbers as spreadsheets write them. One that can be read in two ways is refused."""

import re
from decimal import Decimal
from typing import Literal

from twbilling.core.amounts import read_decimal

DecimalMark = Literal["point", "comma"]

ROUNDED_BY_EXCEL = re.compile(r"-?[0-9]([.,][0-9]+)?E\+[0-9]+|-?[0-9][.,][0-9]+E[0-9]+", re.IGNORECASE)
_DOLLARS = re.compile(r"^(-?)(?:US\$|\$|USD)\s*|\s*(?:US\$|\$|USD)$", re.IGNORECASE)
_GAPS = " \xa0\u202f\u2009'\u2019"


def _form(mark: str, other: str) -> re.Pattern[str]:
    gap = f"[{other}{_GAPS}]"
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>{gap})\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if other == "," else ""
    whole = rf"\d+|{thousands}{lakhs}|(?=[{mark}]\d)"
    return re.compile(
        rf"(?P<sign>[+-]?)(?P<whole>{whole})(?:[{mark}](?P<part>\d*))?(?P<power>[eE]-\d+)?", re.ASCII
    )


_FORMS = {"point": _form(".", ","), "comma": _form(",", ".")}


def read_number(value: object, mark: DecimalMark | None) -> Decimal:
    if not isinstance(value, str):
        return read_decimal(value)
    if ROUNDED_BY_EXCEL.fullmatch(value):
        digits, _, power = value.upper().replace(",", ".").partition("E")
        if len(power) <= 3 and int(power) <= len(digits.partition(".")[2]):  # it shows every whole digit
            return read_decimal(f"{digits}E{power}")
        raise ValueError(
            "may have lost digits to a spreadsheet. Format the column as a number and save again"
        )
    readings = {
        _plain(found)
        for name, form in _FORMS.items()
        if mark in (None, name) and (found := form.fullmatch(value.replace("\u2212", "-")))
    }
    if not readings:
        raise ValueError(f"is not a number with a decimal {mark}" if mark else "is not a number")
    if len(readings) > 1:
        raise ValueError("may have decimals or thousands. Give --decimal point or --decimal comma")
    return read_decimal(readings.pop())


def _plain(found: re.Match[str]) -> str:
    whole = re.sub("[^0-9]", "", found["whole"])
    return f"{found['sign']}{whole or 0}.{found['part'] or 0}{found['power'] or ''}"


def read_dollars(value: object, mark: DecimalMark | None) -> Decimal:
    return read_number(_DOLLARS.sub(r"\1", value) if isinstance(value, str) else value, mark)
