"""Groups work: what arrives while one group is being handled forms the next."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from twbilling.core.errors import UnavailableError

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batcher(Generic[Item, Result]):
    """`handle` returns one result for each item, in order. The items of one `submit` stay together."""

    def __init__(
        self, handle: Callable[[list[Item]], Awaitable[list[Result]]], *, group_size: int, queue_size: int
    ) -> None:
        self._handle = handle
        self._group_size = group_size
        self._queue_size = queue_size
        self._queue: deque[tuple[Sequence[Item], asyncio.Future[list[Result]]]] = deque()
        self._queued = 0
        self._task: asyncio.Task[None] | None = None

    def submit(self, items: Sequence[Item]) -> asyncio.Future[list[Result]]:
        if self._queued + len(items) > self._queue_size:
            raise UnavailableError("overloaded", "The queue is full. Send the same request again shortly.")
        future: asyncio.Future[list[Result]] = asyncio.get_running_loop().create_future()
        self._queue.append((items, future))
        self._queued += len(items)
        if self._task is None:
            self._task = asyncio.create_task(self._drain())
        return future

    async def finish(self) -> None:
        if self._task is not None:
            await self._task

    async def _drain(self) -> None:
        try:
            while self._queue:
                await self._next_group()
        finally:
            self._task = None

    async def _next_group(self) -> None:
        group: list[Item] = []
        waiting: list[tuple[int, int, asyncio.Future[list[Result]]]] = []
        while self._queue and len(group) < self._group_size:
            items, future = self._queue.popleft()
            self._queued -= len(items)
            if not future.cancelled():
                waiting.append((len(group), len(group) + len(items), future))
                group += items
        try:
            results = await self._handle(group) if group else []
        except Exception as error:
            for _, _, future in waiting:
                if not future.cancelled():
                    future.set_exception(error)
        else:
            for start, end, future in waiting:
                if not future.cancelled():
                    future.set_result(results[start:end])
