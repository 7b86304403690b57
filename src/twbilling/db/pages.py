"""Keyset paging for long lists."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
from sqlalchemy import ColumnElement, Row, Select, literal, tuple_
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.core.errors import InvalidError
from twbilling.core.text import require_storable


@dataclass(frozen=True, slots=True)
class PageRequest:
    cursor: str | None = None
    limit: int = 100


async def fetch_page(
    connection: AsyncConnection,
    query: Select[*tuple[Any, ...]],
    order: Sequence[ColumnElement[Any]],
    page: PageRequest,
    *,
    descending: bool = False,
) -> tuple[Sequence[Row[*tuple[Any, ...]]], str | None]:
    """One page of rows, and the cursor of the next if there is one. `query` must select `order`."""
    if page.cursor:
        after = tuple_(*_read_cursor(page.cursor, order))
        query = query.where(tuple_(*order) < after if descending else tuple_(*order) > after)
    query = query.order_by(*(column.desc() if descending else column for column in order))
    rows = (await connection.execute(query.limit(page.limit + 1))).all()
    if len(rows) <= page.limit:
        return rows, None
    last = rows[page.limit - 1]._mapping
    return rows[: page.limit], write_cursor([last[column] for column in order])


def write_cursor(values: list[Any]) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(values)).decode().rstrip("=")


def _read_cursor(cursor: str, order: Sequence[ColumnElement[Any]]) -> list[ColumnElement[Any]]:
    try:
        values = msgspec.json.decode(base64.urlsafe_b64decode(cursor + "=="), type=list[str | int])
        return [_bind(value, column) for value, column in zip(values, order, strict=True)]
    except (ValueError, OverflowError, msgspec.MsgspecError):
        raise InvalidError("invalid_cursor", "cursor must be a nextCursor from this list.") from None


def _bind(value: str | int, column: ColumnElement[Any]) -> ColumnElement[Any]:
    typed = msgspec.convert(value, column.type.python_type)
    if isinstance(typed, int) and not 0 <= typed < 2**63:
        raise ValueError(typed)
    if isinstance(typed, str):
        require_storable(typed)
    elif not isinstance(typed, int) and (typed.tzinfo is None or not 1970 < typed.year < 9000):
        raise ValueError(typed)
    return literal(typed, column.type)
