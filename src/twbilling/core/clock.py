"""Billing time. Token lifetimes, leases and retry delays use real time instead."""

from datetime import UTC, datetime


class Clock:
    def __init__(self, stopped_at: datetime | None = None) -> None:
        self.stopped_at = stopped_at

    def now(self) -> datetime:
        return self.stopped_at or datetime.now(UTC)
