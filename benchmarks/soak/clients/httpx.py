"""Plain HTTP, through httpx."""

from contextlib import AsyncExitStack
from typing import Any

from benchmarks.soak.clients import Send, httpx_client
from benchmarks.soak.plan import Call


async def connect(url: str, stack: AsyncExitStack) -> Send:
    client = await httpx_client(stack)

    async def send(call: Call) -> Any:
        response = await client.post(url + call.path, content=call.body, timeout=call.timeout)
        return None if response.status_code == 401 else response.raise_for_status().json()

    return send
