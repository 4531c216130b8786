"""A streamed task, through fasta2a's client."""

import asyncio
import json
from contextlib import AsyncExitStack
from typing import Any

from fasta2a.client import A2AClient

from benchmarks.soak.clients import Send, httpx_client
from benchmarks.soak.plan import Call


async def connect(url: str, stack: AsyncExitStack) -> Send:
    client = A2AClient(url, await httpx_client(stack))

    async def send(call: Call) -> Any:
        parts = [{"text": json.dumps(call.arguments)}]
        message = {"role": "user", "parts": parts, "message_id": str(call.number)}
        async with asyncio.timeout(call.timeout):
            events = [event["result"] async for event in client.stream_message(message)]
        state = events[-1]["status_update"]["status"]["state"]
        if state != "completed":
            raise RuntimeError(f"The task ended as {state}.")
        return json.loads(events[-2]["artifact_update"]["artifact"]["parts"][0]["text"])

    return send
