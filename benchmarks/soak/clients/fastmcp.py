"""A tool call, on one FastMCP client."""

import json
from contextlib import AsyncExitStack
from typing import Any

import fastmcp
from mcp.shared.exceptions import MCPError
from mcp.types import REQUEST_TIMEOUT

from benchmarks.soak.clients import Send
from benchmarks.soak.plan import TIMEOUT, Call


async def connect(url: str, stack: AsyncExitStack) -> Send:
    client = await stack.enter_async_context(fastmcp.Client(f"{url}/mcp", timeout=TIMEOUT))

    async def send(call: Call) -> Any:
        try:
            result = await client.call_tool("relay", call.arguments, timeout=call.timeout)
        except MCPError as error:
            if error.code == REQUEST_TIMEOUT:
                raise TimeoutError from error
            raise
        return json.loads(result.content[0].text)

    return send
