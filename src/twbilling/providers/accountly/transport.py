"""HTTP exchanges that are bounded in number, time and size."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import httpx

from twbilling.core.jsonio import load_json
from twbilling.core.retry_after import retry_after_seconds
from twbilling.core.text import excerpt
from twbilling.providers.protocol import ProviderUnavailableError

# A pool's cost per request grows with its connections, so there are several small ones.
POOLS = 8
CONNECTIONS_PER_POOL = 2
# Without compression, the bound on the bytes received is the bound on memory.
HEADERS = {"Accept": "application/json", "Accept-Encoding": "identity", "User-Agent": "twbilling"}
MAX_REPLY_BYTES = 8 * 1024 * 1024


class BlipError(ProviderUnavailableError):
    """A fault that an immediate second try may well get past."""


@dataclass(frozen=True, slots=True)
class Reply:
    status: int
    body: bytes
    retry_after_seconds: float | None

    def text_field(self, name: str) -> str | None:
        """A string from an error's JSON body, made safe to show."""
        try:
            document = load_json(self.body)
        except ValueError:
            return None
        value = document.get(name) if isinstance(document, dict) else None
        return excerpt(value, 400) if isinstance(value, str) else None


@asynccontextmanager
async def deadline(seconds: float, peer: str = "Accountly") -> AsyncIterator[None]:
    """Bounds the whole block. httpx's own time-outs start again with every byte that arrives."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise ProviderUnavailableError(f"{peer} did not answer within {seconds:g} s") from None


class Transport:
    """Follows no redirect, keeps no cookie and uses no proxy."""

    def __init__(self) -> None:
        self._pools: list[httpx.AsyncHTTPTransport] = []
        # Last in, first out: light traffic stays on a connection that is already open.
        self._free: asyncio.LifoQueue[httpx.AsyncHTTPTransport] = asyncio.LifoQueue()

    async def send(self, peer: str, method: str, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        """Any status is a Reply; having none raises ProviderUnavailableError. Call it under a deadline."""
        try:
            request = httpx.Request(method, url, headers={**HEADERS, **headers}, content=body)
            if not self._pools:
                self._open()
            pool = await self._free.get()
            try:
                return await _read(peer, await pool.handle_async_request(request))
            finally:
                self._free.put_nowait(pool)
        except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
            # A protocol error quotes what was on the wire, which may be a token.
            cause = "" if isinstance(error, httpx.ProtocolError) else excerpt(error, 200)
            raise BlipError(f"No reply from {peer}: {type(error).__name__} {cause}".rstrip()) from None

    async def aclose(self) -> None:
        for pool in self._pools:
            await pool.aclose()

    def _open(self) -> None:
        context = httpx.create_ssl_context()
        # The queue is the only bound, so a connection stranded by a cancelled call cannot block its pool.
        limits = httpx.Limits(max_connections=None, keepalive_expiry=4)
        self._pools = [httpx.AsyncHTTPTransport(verify=context, limits=limits) for _ in range(POOLS)]
        for pool in self._pools * CONNECTIONS_PER_POOL:
            self._free.put_nowait(pool)


async def read_bounded(peer: str, chunks: AsyncIterable[bytes]) -> bytes:
    body = bytearray()
    async for chunk in chunks:
        body += chunk
        if len(body) > MAX_REPLY_BYTES:
            raise ProviderUnavailableError(f"The reply from {peer} is over {MAX_REPLY_BYTES} bytes")
    return bytes(body)


async def _read(peer: str, response: httpx.Response) -> Reply:
    try:
        body = await read_bounded(peer, response.aiter_raw())
    finally:
        await response.aclose()
    wait = response.headers.get("retry-after")
    return Reply(response.status_code, body, retry_after_seconds(wait) if wait else None)
