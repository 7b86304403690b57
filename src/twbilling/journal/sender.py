"""Delivers events to the backend, signed per Standard Webhooks, until each is taken."""

import asyncio
import base64
import hmac
import logging
import time
from datetime import timedelta
from typing import Any

import httpx
from sqlalchemy import Row, func, select, tuple_, update

from twbilling.core.backoff import Breaker, backoff_seconds
from twbilling.core.retry_after import retry_after_seconds
from twbilling.db.engine import Database
from twbilling.db.tables import event_outbox as outbox

_TIMEOUT_SECONDS = 10
_LEASE = timedelta(seconds=3 * _TIMEOUT_SECONDS)
_AT_ONCE = 8

log = logging.getLogger(__name__)


class EventSender:
    def __init__(self, database: Database, url: str, key: bytes) -> None:
        self.breaker = Breaker()
        self._database = database
        self._url = url
        self._key = key
        self._client = httpx.AsyncClient(timeout=None)

    async def send_due(self) -> bool:
        if self.breaker.paused:
            return False
        key = tuple_(outbox.c.payer_id, outbox.c.once_key)
        due = (
            select(outbox.c.payer_id, outbox.c.once_key)
            .where(outbox.c.sent_at.is_(None), outbox.c.next_attempt_at <= func.now())
            .order_by(outbox.c.next_attempt_at, outbox.c.id)
            .limit(_AT_ONCE)
            .with_for_update(skip_locked=True)
        )
        claim = (
            update(outbox).where(key.in_(due)).values(next_attempt_at=func.now() + _LEASE).returning(outbox)
        )
        async with self._database.transaction() as connection:
            rows = sorted(await connection.execute(claim), key=lambda row: row.id)
        if not rows:
            return False
        outcomes = await asyncio.gather(*(self._send(row) for row in rows))
        async with self._database.transaction() as connection:
            for row, outcome in zip(rows, outcomes, strict=True):
                mark = update(outbox).where(key == (row.payer_id, row.once_key))
                await connection.execute(mark.values(attempts=outbox.c.attempts + 1, **outcome))
        return True

    async def aclose(self) -> None:
        await self._client.aclose()

    async def _send(self, row: Row[*tuple[Any, ...]]) -> dict[str, Any]:
        timestamp = str(int(time.time()))
        digest = hmac.digest(self._key, f"{row.message_id}.{timestamp}.{row.body}".encode(), "sha256")
        headers = {
            "content-type": "application/json",
            "webhook-id": row.message_id,
            "webhook-timestamp": timestamp,
            "webhook-signature": "v1," + base64.b64encode(digest).decode(),
        }
        wait_seconds = None
        try:
            # Streamed, so that the reply's body is never read, whatever its size.
            request = self._client.stream("POST", self._url, content=row.body.encode(), headers=headers)
            async with asyncio.timeout(_TIMEOUT_SECONDS), request as reply:
                if reply.is_success:
                    self.breaker.succeeded()
                    return {"sent_at": func.now(), "last_error": None}
                error = f"HTTP {reply.status_code}"
                wait_seconds = retry_after_seconds(reply.headers.get("retry-after"))
        except (httpx.HTTPError, TimeoutError) as failure:
            error = type(failure).__name__
        self.breaker.failed(wait_seconds)
        if not row.attempts:
            log.warning("event %s was not taken (%s); it will be sent again", row.message_id, error)
        delay = timedelta(seconds=backoff_seconds(row.attempts + 1, wait_seconds))
        return {"next_attempt_at": func.now() + delay, "last_error": error}
