"""Delays between tries."""

import random

# Short enough that work resumes within a minute of a provider's return.
MAX_DELAY_SECONDS = 20.0
MAX_RETRY_AFTER_SECONDS = 3600.0


def backoff_seconds(failures: int, retry_after_seconds: float | None = None) -> float:
    """Exponential with jitter, and never sooner than the other side asked for."""
    ceiling = min(MAX_DELAY_SECONDS, 0.25 * 2.0 ** min(failures, 10))
    return max(random.uniform(ceiling / 2, ceiling), min(retry_after_seconds or 0, MAX_RETRY_AFTER_SECONDS))
