"""Serves a stand-in over real HTTP on loopback, with the faults a network has."""

import asyncio
import random
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import uvicorn


@dataclass
class Faults:
    """Set these at any time. `only` narrows them to some calls: it is given the method and the path."""

    down: bool = False
    error_rate: float = 0  # answered 503, and nothing done
    drop_rate: float = 0  # done, and then the connection is cut
    drop_next: int = 0
    latency_seconds: float = 0
    retry_after: str | None = None
    only: Callable[[str, str], bool] = lambda method, path: True
    dice: random.Random = field(default_factory=lambda: random.Random(7))

    def clear(self):
        self.__init__()


class StandInServer:
    """Runs an ASGI app on its own thread. It can be stopped and started again on the same port."""

    def __init__(self, app):
        self.app = app
        self.faults = Faults()
        self.calls = []  # (method, path) of every request that arrived
        self.request_ids = set()
        self.dropped = 0
        self.port = 0
        self._server = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        listener = socket.create_server(("127.0.0.1", self.port), backlog=512)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = listener.getsockname()[1]
        config = uvicorn.Config(
            self._serve,
            interface="asgi3",
            lifespan="off",
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        while not self._server.started and self._thread.is_alive():
            time.sleep(0.005)
        return self

    def stop(self):
        if self._server:
            self._server.should_exit = True
            self._thread.join(10)
            self._server = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop()

    async def _serve(self, scope, receive, send):
        self.calls.append((scope["method"], scope["path"]))
        self.request_ids.update(value.decode() for name, value in scope["headers"] if name == b"x-request-id")
        faults = self.faults
        if not faults.only(scope["method"], scope["path"]):
            return await self.app(scope, receive, send)
        if faults.latency_seconds:
            await asyncio.sleep(faults.latency_seconds)
        if faults.down or faults.dice.random() < faults.error_rate:
            headers = [(b"retry-after", faults.retry_after.encode())] if faults.retry_after else []
            await send({"type": "http.response.start", "status": 503, "headers": headers})
            return await send({"type": "http.response.body", "body": b"<html>Service Unavailable</html>"})
        if faults.drop_next > 0 or faults.dice.random() < faults.drop_rate:
            faults.drop_next = max(0, faults.drop_next - 1)
            self.dropped += 1
            return await self._drop_reply(scope, receive)
        return await self.app(scope, receive, send)

    async def _drop_reply(self, scope, receive):
        async def discard(message):
            pass

        await self.app(scope, receive, discard)
        for connection in list(self._server.server_state.connections):
            if connection.client == scope["client"]:
                connection.transport.abort()
        while (await receive())["type"] != "http.disconnect":
            pass
