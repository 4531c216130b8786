"""Give another agent a task, and wait for it. The user goes along with no code here."""

import asyncio
import uuid

import httpx
from fasta2a.client import A2AClient
from fasta2a.schema import Message, Part, Task

from examples.demo.replies import Reply
from otel_identity.integrations.fasta2a import raise_for_refusal

_PATIENCE = 120
_POLL_INTERVAL = 0.1


class RemoteAgent:
    """One client, and one pool of connections, for all users."""

    def __init__(self, url: str) -> None:
        self._client = A2AClient(url, httpx.AsyncClient(timeout=_PATIENCE))

    async def ask(self, text: str) -> Reply:
        async with asyncio.timeout(_PATIENCE):
            task = await self._run(text)
        raise_for_refusal(task)
        if task["status"]["state"] != "completed":
            raise RuntimeError(f"The other agent's task ended as {task['status']['state']}.")
        return Reply.model_validate(task["artifacts"][0]["parts"][0]["data"]["result"])

    async def _run(self, text: str) -> Task:
        message = Message(role="user", parts=[Part(text=text)], message_id=str(uuid.uuid4()))
        task = (await self._client.send_message(message))["result"]["task"]
        while task["status"]["state"] in ("submitted", "working"):
            await asyncio.sleep(_POLL_INTERVAL)
            task = (await self._client.get_task(task["id"]))["result"]
        return task
