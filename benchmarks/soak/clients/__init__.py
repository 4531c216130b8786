"""One request on each route, over clients that many users share.

Each module here has `connect(url, stack)`, which gives the `Send` for one worker.
"""

import asyncio
import importlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack
from typing import Any

from httpx import AsyncClient, Limits

from benchmarks.soak.cluster import Cluster
from benchmarks.soak.plan import LARGE_BODY, TIMEOUT, Call, Plan
from benchmarks.soak.routes import ROUTES

# The hops' reports, or None for a 401.
Send = Callable[[Call], Awaitable[list[dict[str, Any]] | None]]
_RPC_PATHS = {"fastmcp": "/mcp", "fasta2a": "/", "a2a_sdk": "/"}


class HungUpError(Exception):
    """The caller dropped the connection half-way through its body."""


class Clients:
    def __init__(self, plan: Plan, cluster: Cluster) -> None:
        self._urls = {
            route: [server.url for server in cluster.services[ROUTES[route].services[0]]]
            for route in plan.routes
        }
        self._send: dict[str, list[Send]] = {}

    async def open(self, stack: AsyncExitStack) -> "Clients":
        self._rude = await httpx_client(stack)
        for route, urls in self._urls.items():
            module = importlib.import_module(f"{__name__}.{ROUTES[route].client}")
            # A client to a worker: the work that httpx does for a request grows with its pool.
            self._send[route] = [await module.connect(url, stack) for url in urls]
        return self

    async def send(self, call: Call) -> list[dict[str, Any]] | None:
        if call.kind == "disconnect":
            await self._hang_up(call)
        return await self._send[call.route][call.worker](call)

    async def _hang_up(self, call: Call) -> None:
        async def half() -> AsyncIterator[bytes]:
            yield b" " * LARGE_BODY
            await asyncio.sleep(call.patience)
            raise HungUpError

        path = _RPC_PATHS.get(ROUTES[call.route].client, call.path)
        headers = {
            "content-length": str(2 * LARGE_BODY),
            "content-type": "application/json",
            "accept": "application/json, text/event-stream",
        }
        url = self._urls[call.route][call.worker] + path
        await self._rude.post(url, content=half(), headers=headers)


async def httpx_client(stack: AsyncExitStack) -> AsyncClient:
    limits = Limits(max_connections=None, keepalive_expiry=None)
    client = AsyncClient(timeout=TIMEOUT, limits=limits, verify=False)
    return await stack.enter_async_context(client)
