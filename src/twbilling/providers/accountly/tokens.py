"""The client-credentials token that every call to Accountly carries."""

import asyncio
import logging
import time
from collections.abc import Callable

from authlib.oauth2.auth import ClientAuth  # type: ignore[import-untyped,unused-ignore]
from authlib.oauth2.rfc6749 import parameters  # type: ignore[import-untyped,unused-ignore]

from twbilling.providers.accountly.replies import Token, parse
from twbilling.providers.accountly.transport import Transport, deadline
from twbilling.providers.protocol import ProviderUnavailableError
from twbilling.settings import Settings

log = logging.getLogger(__name__)

PEER = "Accountly's token endpoint"
RENEW_EARLY_SECONDS = 30
RENEW_AGAIN_SECONDS = 2


class TokenCache:
    """One fetch serves every caller who waits for it, whether it succeeds or fails.

    Authlib writes the request, and our transport sends it. Authlib's own client would read a reply of any
    size, and changes HTTP library, and so exception types, as soon as httpx2 is installed.
    """

    def __init__(
        self, settings: Settings, transport: Transport, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._settings = settings
        self._transport = transport
        self._clock = clock
        self._token: str | None = None
        self._renew_at = self._expires_at = 0.0
        self._fetching: asyncio.Task[str] | None = None

    async def get(self) -> str:
        now = self._clock()
        if self._token is None or now >= self._expires_at:
            return await asyncio.shield(self._start_fetch())
        if now >= self._renew_at:
            # In the background: while the old token is good, a fault at the token endpoint stops nothing.
            self._renew_at = now + RENEW_AGAIN_SECONDS
            self._start_fetch()
        return self._token

    def reject(self, token: str) -> None:
        """Forget a token that got a 401, unless another caller has replaced it already."""
        if self._token == token:
            self._token = None

    async def aclose(self) -> None:
        if self._fetching and self._fetching.cancel():
            await asyncio.wait([self._fetching])

    def _start_fetch(self) -> asyncio.Task[str]:
        if self._fetching is None or self._fetching.done():
            self._fetching = asyncio.create_task(self._fetch())
            self._fetching.add_done_callback(_log_failure)
        return self._fetching

    async def _fetch(self) -> str:
        asked_at = self._clock()
        async with deadline(self._settings.provider_timeout_seconds, PEER):
            reply = await self._transport.send(PEER, "POST", *self._request())
        if reply.status != 200:
            code = reply.text_field("error")
            advice = f" ({code}); check TWBILLING_ACCOUNTLY_CLIENT_ID, _CLIENT_SECRET and _SCOPE"
            raise ProviderUnavailableError(
                f"{PEER} answered {reply.status}{advice if code and reply.status in (400, 401) else ''}",
                reply.retry_after_seconds,
            )
        token = parse(Token, reply.body, PEER)
        self._token = token.access_token
        self._expires_at = asked_at + token.expires_in
        self._renew_at = self._expires_at - min(RENEW_EARLY_SECONDS, token.expires_in / 4)
        return token.access_token

    def _request(self) -> tuple[str, dict[str, str], bytes]:
        settings = self._settings
        if not (settings.accountly_token_url and settings.accountly_client_secret):
            raise ProviderUnavailableError("Accountly is not set up: TWBILLING_ACCOUNTLY_TOKEN_URL is unset")
        # In the form, since Authlib's Basic header does not escape a secret that holds + or %.
        auth = ClientAuth(
            settings.accountly_client_id,
            settings.accountly_client_secret.get_secret_value(),
            "client_secret_post",
        )
        url, headers, form = auth.prepare(
            "POST",
            settings.accountly_token_url,
            {"Content-Type": "application/x-www-form-urlencoded"},
            parameters.prepare_token_request("client_credentials", scope=settings.accountly_scope),
        )
        return url, headers, form.encode()


def _log_failure(fetch: asyncio.Task[str]) -> None:
    if not fetch.cancelled() and (error := fetch.exception()):
        log.warning("No token for Accountly: %s", error)
