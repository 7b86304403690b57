"""Backends that send usage to either replica, and send it again until they have an answer."""

import asyncio
import random
from decimal import Decimal

import aiohttp

from tests.support.sidecar import ISSUED, SERVICE_KEY

CLIENTS = 32


class Clients:
    """`limited` organizations are only ever gated, so their hard limit must hold. `open` ones get /usage too."""

    def __init__(self, replicas, limited, open, seed):
        self.told, self.blocked, self.retries = {}, set(), 0
        self.allowance = 0
        """Clients wait once this many events have been acknowledged, which spreads the load over the faults."""
        self.finished = False
        self._replicas, self._limited, self._open = replicas, limited, open
        self._dice = random.Random(seed)
        self._sent = 0

    async def run(self):
        headers = {"Authorization": f"Bearer {SERVICE_KEY}"}
        async with aiohttp.ClientSession(
            headers=headers, timeout=aiohttp.ClientTimeout(total=20)
        ) as self._http:
            await asyncio.gather(*(self._client() for _ in range(CLIENTS)))

    async def _client(self):
        while not self.finished:
            if len(self.told) >= self.allowance:
                await asyncio.sleep(0.01)
                continue
            roll = self._dice.random()
            if roll < 0.04:
                await self._record([self._event(self._open) for _ in range(20)])
            else:
                paths = ["/entitlements/reserve"] * (roll < 0.2) + ["/entitlements/consume"]
                await self._gate(self._event(self._dice.choice([self._limited, self._open])), paths)

    def _event(self, organizations):
        self._sent += 1
        quantity = self._dice.choice(["1", "1", "2", "0.25"])
        organization = self._dice.choice(organizations)
        return {
            "organizationId": organization,
            "eventType": ISSUED,
            "quantity": quantity,
            "businessId": f"e{self._sent}",
        }

    async def _gate(self, event, paths):
        for path in paths:
            status, _ = await self._post(path, event)
            if status == 402:
                return self.blocked.add((event["organizationId"], event["businessId"]))
        self._acknowledged(event)

    async def _record(self, events):
        _, reply = await self._post("/usage", {"events": events})
        for event, result in zip(events, reply["results"], strict=True):
            assert result["status"] in ("recorded", "duplicate"), result
            self._acknowledged(event)

    def _acknowledged(self, event):
        self.told[event["organizationId"], event["businessId"]] = Decimal(event["quantity"])

    async def _post(self, path, body):
        for _ in range(1200):
            try:
                async with self._http.post(self._dice.choice(self._replicas).url + path, json=body) as reply:
                    if reply.status != 503:
                        assert reply.status in (200, 402), await reply.text()
                        return reply.status, await reply.json()
            except (aiohttp.ClientError, TimeoutError):
                pass
            self.retries += 1
            await asyncio.sleep(0.1)
        raise AssertionError("no replica answered for two minutes")
