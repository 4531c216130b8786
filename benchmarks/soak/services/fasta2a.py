"""The first hop of the fasta2a route: a task, run by one long-lived worker for all users."""

import json
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import fasta2a
from fasta2a.broker import InMemoryBroker
from fasta2a.schema import Artifact, Message, TaskIdParams, TaskSendParams
from fasta2a.storage import InMemoryStorage
from starlette.types import ASGIApp

from benchmarks.soak.services.onward import by_httpx
from benchmarks.soak.services.worker import KEPT_TASKS, Worker
from otel_identity import AuthMiddleware
from otel_identity.integrations.fasta2a import protect


def make_app() -> ASGIApp:
    worker = Worker()
    relay = worker.relaying(by_httpx())
    stored = InMemoryStorage[None]()
    storage, broker = protect(stored, InMemoryBroker())
    done = deque[str]()

    class Agent(fasta2a.Worker[None]):
        async def run_task(self, params: TaskSendParams) -> None:
            hops = await relay(**json.loads(params["message"]["parts"][0]["text"]))
            (artifact,) = self.build_artifacts(hops)
            await self.publish_artifact(params["id"], params["context_id"], artifact)
            await self.storage.update_task(params["id"], state="completed")
            done.append(params["id"])
            if len(done) > KEPT_TASKS:
                del stored.tasks[done.popleft()]

        async def cancel_task(self, params: TaskIdParams) -> None:
            await self.storage.update_task(params["id"], state="canceled")

        def build_message_history(self, history: list[Message]) -> list[Any]:
            return []

        def build_artifacts(self, result: Any) -> list[Artifact]:
            return [Artifact(artifact_id="hops", parts=[{"text": json.dumps(result)}])]

    @asynccontextmanager
    async def lifespan(app: fasta2a.FastA2A) -> AsyncIterator[None]:
        async with app.task_manager, Agent(broker, storage).run():
            yield

    app = fasta2a.FastA2A(storage=storage, broker=broker, lifespan=lifespan)
    return worker.serving(AuthMiddleware(app, require_auth=False))
