"""One request on each route, over clients that many users share."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from typing import Any

import fastmcp
import httpx
from fasta2a.client import A2AClient
from mcp.shared.exceptions import MCPError
from mcp.types import REQUEST_TIMEOUT

from benchmarks.soak.cluster import Cluster
from benchmarks.soak.plan import ABORTS, LARGE_BODY, Call

_HOLD = 0.4  # The second hop keeps a doomed request this long, which is past any caller's patience.
_TIMEOUT = 60


class HungUpError(Exception):
    """The caller dropped the connection half-way through its body."""


class Clients:
    def __init__(self, cluster: Cluster) -> None:
        self._urls = {name: [w.url for w in each] for name, each in cluster.services.items()}

    async def open(self, stack: AsyncExitStack) -> "Clients":
        async def client() -> httpx.AsyncClient:
            limits = httpx.Limits(max_connections=None, keepalive_expiry=None)
            made = httpx.AsyncClient(timeout=_TIMEOUT, limits=limits, verify=False)
            return await stack.enter_async_context(made)

        # A client to a worker: the work that httpx does for a request grows with its pool.
        self._http = [await client() for _ in self._urls["http"]]
        self._a2a = [A2AClient(url, await client()) for url in self._urls["a2a"]]
        self._mcp = [
            await stack.enter_async_context(fastmcp.Client(f"{url}/mcp", timeout=_TIMEOUT))
            for url in self._urls["mcp"]
        ]
        return self

    async def send(self, call: Call) -> list[dict[str, Any]] | None:
        """The hops' reports, or None for a 401."""
        if call.kind == "disconnect":
            await self._hang_up(call)
        hold = _HOLD if call.kind in ABORTS else 0
        arguments = {"number": call.number, "hold": hold, "body": body_of(call)}
        timeout = call.patience if call.kind == "timeout" else _TIMEOUT
        route = {"http": self._by_http, "mcp": self._by_mcp, "a2a": self._by_a2a}[call.route]
        return await route(call, arguments, timeout)

    async def _by_http(self, call: Call, arguments: dict[str, Any], timeout: float) -> Any:
        url = f"{self._urls['http'][call.worker]}/{'guarded' if call.guarded else 'open'}"
        response = await self._http[call.worker].post(
            f"{url}?number={call.number}&hold={arguments['hold']}",
            content=arguments["body"],
            timeout=timeout,
        )
        return None if response.status_code == 401 else response.raise_for_status().json()

    async def _by_mcp(self, call: Call, arguments: dict[str, Any], timeout: float) -> Any:
        try:
            result = await self._mcp[call.worker].call_tool("relay", arguments, timeout=timeout)
        except MCPError as error:
            if error.code == REQUEST_TIMEOUT:
                raise TimeoutError from error
            raise
        return json.loads(result.content[0].text)

    async def _by_a2a(self, call: Call, arguments: dict[str, Any], timeout: float) -> Any:
        parts = [{"text": json.dumps(arguments)}]
        message = {"role": "user", "parts": parts, "message_id": str(call.number)}
        async with asyncio.timeout(timeout):
            stream = self._a2a[call.worker].stream_message(message)
            events = [event["result"] async for event in stream]
        state = events[-1]["status_update"]["status"]["state"]
        if state != "completed":
            raise RuntimeError(f"The task ended as {state}.")
        return json.loads(events[-2]["artifact_update"]["artifact"]["parts"][0]["text"])

    async def _hang_up(self, call: Call) -> None:
        async def half() -> AsyncIterator[bytes]:
            yield b" " * LARGE_BODY
            await asyncio.sleep(call.patience)
            raise HungUpError

        path = {"http": f"/open?number={call.number}&hold=0", "mcp": "/mcp", "a2a": "/"}[call.route]
        headers = {
            "content-length": str(2 * LARGE_BODY),
            "content-type": "application/json",
            "accept": "application/json, text/event-stream",
        }
        url = self._urls[call.route][call.worker] + path
        await self._http[call.worker].post(url, content=half(), headers=headers)


def body_of(call: Call) -> str:
    return "x " * (LARGE_BODY // 2) if call.kind == "large" else "hello"
