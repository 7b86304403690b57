"""Sends requests at the same moment, each on a connection of its own."""

import asyncio
import json
from collections import Counter

from tests.support.sidecar import SERVICE_KEY


def race(requests):
    """`requests` are (sidecar, method, path, body). Returns how many got each status."""

    async def connect(sidecar):
        return await asyncio.open_connection("127.0.0.1", sidecar.port)

    async def status(reader, writer):
        line = await reader.readline()
        writer.close()
        return int(line.split()[1])

    async def run():
        connections = await asyncio.gather(*(connect(request[0]) for request in requests))
        for (_, writer), (_, method, path, body) in zip(connections, requests, strict=True):
            writer.write(raw_request(method, path, body))
        return Counter(await asyncio.gather(*(status(*connection) for connection in connections)))

    return asyncio.run(run())


def raw_request(method, path, body):
    raw = json.dumps(body).encode()
    head = f"{method} {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {SERVICE_KEY}\r\n"
    return f"{head}Content-Length: {len(raw)}\r\n\r\n".encode() + raw
