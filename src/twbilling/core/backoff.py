"""Delays between tries."""

import random
import time

# Short enough that work resumes within a minute of a provider's return.
MAX_DELAY_SECONDS = 20.0
MAX_RETRY_AFTER_SECONDS = 3600.0


def backoff_seconds(failures: int, retry_after_seconds: float | None = None) -> float:
    """Exponential with jitter, and never sooner than the other side asked for."""
    ceiling = min(MAX_DELAY_SECONDS, 0.25 * 2.0 ** min(failures, 10))
    return max(random.uniform(ceiling / 2, ceiling), min(retry_after_seconds or 0, MAX_RETRY_AFTER_SECONDS))


class Breaker:
    """Pauses calls to a service that keeps failing, or that asked for a pause."""

    _FAILURES_TO_PAUSE = 8

    def __init__(self) -> None:
        self._failures = 0
        self._pauses = 0
        self._paused_until = 0.0

    @property
    def paused(self) -> bool:
        return time.monotonic() < self._paused_until

    def succeeded(self) -> None:
        self._failures = self._pauses = 0

    def failed(self, retry_after_seconds: float | None = None) -> None:
        self._failures += 1
        if retry_after_seconds or (self._failures >= self._FAILURES_TO_PAUSE and not self.paused):
            self._pauses += not self.paused
            until = time.monotonic() + backoff_seconds(self._pauses, retry_after_seconds)
            self._paused_until = max(self._paused_until, until)
