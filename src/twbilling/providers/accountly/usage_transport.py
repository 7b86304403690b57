"""The transport for usage, which goes one event a call. httpx spends four times the CPU on each."""

from collections.abc import Mapping

import aiohttp
import httpx
import yarl

from twbilling.core.retry_after import retry_after_seconds
from twbilling.providers.accountly.transport import HEADERS, BlipError, Reply, Transport, read_bounded


class UsageTransport(Transport):
    """Its own connections, so a backlog never keeps a plan change waiting. The caller bounds their number."""

    def __init__(self) -> None:
        self._session: aiohttp.ClientSession | None = None

    async def send(self, peer: str, method: str, url: str, headers: Mapping[str, str], body: bytes) -> Reply:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=4, ssl=httpx.create_ssl_context()),
                headers=HEADERS,
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(),
                auto_decompress=False,
            )
        try:
            address = yarl.URL(url, encoded=True)
            async with self._session.request(
                method, address, headers=headers, data=body, allow_redirects=False
            ) as response:
                content = await read_bounded(peer, response.content.iter_any())
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # Only the type: the message may quote what was on the wire.
            raise BlipError(f"No reply from {peer}: {type(error).__name__}") from None
        wait = response.headers.get("retry-after")
        return Reply(response.status, content, retry_after_seconds(wait) if wait else None)

    async def aclose(self) -> None:
        if self._session:
            await self._session.close()
