"""A task, through a2a-sdk's client."""

import asyncio
import json
from contextlib import AsyncExitStack
from typing import Any

from a2a import types
from a2a.client import ClientConfig, ClientFactory

from benchmarks.soak.clients import Send, httpx_client
from benchmarks.soak.plan import Call


async def connect(url: str, stack: AsyncExitStack) -> Send:
    interface = {"url": f"{url}/", "protocol_binding": "JSONRPC", "protocol_version": "1.0"}
    config = ClientConfig(streaming=False, httpx_client=await httpx_client(stack))
    client = ClientFactory(config).create(types.AgentCard(supported_interfaces=[interface]))

    async def send(call: Call) -> Any:
        parts = [{"text": json.dumps(call.arguments)}]
        message = {"role": "ROLE_USER", "parts": parts, "message_id": str(call.number)}
        request = types.SendMessageRequest(message=message)
        async with asyncio.timeout(call.timeout):
            (task,) = [reply.task async for reply in client.send_message(request)]
        if task.status.state != types.TaskState.TASK_STATE_COMPLETED:
            raise RuntimeError(f"The task ended as {types.TaskState.Name(task.status.state)}.")
        return json.loads(task.artifacts[0].parts[0].text)

    return send
