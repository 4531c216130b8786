"""Plain HTTP, through aiohttp, which costs the least."""

import asyncio
from contextlib import AsyncExitStack
from typing import Any

import aiohttp

from benchmarks.soak.clients import Send
from benchmarks.soak.plan import Call


async def connect(url: str, stack: AsyncExitStack) -> Send:
    session = await stack.enter_async_context(aiohttp.ClientSession())

    async def send(call: Call) -> Any:
        async with (
            asyncio.timeout(call.timeout),
            session.post(url + call.path, data=call.body) as response,
        ):
            if response.status == 401:
                return None
            response.raise_for_status()
            return await response.json()

    return send
