"""Flags on organizations that need an operator."""

from sqlalchemy import delete, func
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from twbilling.core.text import excerpt
from twbilling.db.tables import attention
from twbilling.journal.flags import Flag


async def set_flag(connection: AsyncConnection, payer_id: str, code: Flag, detail: str | None) -> None:
    """Raise the flag, or lower it if `detail` is None."""
    if detail is None:
        lower = delete(attention).where(attention.c.payer_id == payer_id, attention.c.code == code)
        await connection.execute(lower)
        return
    detail = excerpt(detail, 1000)
    row = insert(attention).values(payer_id=payer_id, code=code, detail=detail, since=func.twbilling.now())
    await connection.execute(
        row.on_conflict_do_update(index_elements=["payer_id", "code"], set_={"detail": detail})
    )
