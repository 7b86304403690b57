"""This process's counts, as plain numbers: cheap enough for the hot path. `api.metrics` publishes them."""

from bisect import bisect_left
from collections import defaultdict

LATENCY_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)

counts: defaultdict[tuple[str | None, ...], int] = defaultdict(int)
"""By a counter's name and then its labels' values."""

latencies: defaultdict[tuple[str, int], list[float]] = defaultdict(lambda: [0] * (len(LATENCY_BOUNDS) + 2))
"""By route and status: how many fell under each bound, how many above all, and the sum of seconds."""


def observe_request(route: str, status: int, seconds: float) -> None:
    buckets = latencies[route, status]
    buckets[bisect_left(LATENCY_BOUNDS, seconds)] += 1
    buckets[-1] += seconds
