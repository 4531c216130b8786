"""The first hop of the a2a-sdk route: an executor, behind the SDK's default request handler."""

import json
from collections import deque

from a2a import types
from a2a.plugins import SequentialPluginManager
from a2a.plugins.otel import OpenTelemetryPlugin
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.context import ServerCallContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_jsonrpc_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from starlette.applications import Starlette
from starlette.types import ASGIApp

from benchmarks.soak.services.onward import by_httpx
from benchmarks.soak.services.worker import KEPT_TASKS, Worker
from otel_identity import AuthMiddleware
from otel_identity.integrations.a2a_sdk import protect


class PrunedStore(InMemoryTaskStore):
    def __init__(self) -> None:
        super().__init__()
        self._done = deque[tuple[str, ServerCallContext]]()

    async def save(self, task: types.Task, context: ServerCallContext) -> None:
        await super().save(task, context)
        if task.status.state == types.TaskState.TASK_STATE_COMPLETED:
            self._done.append((task.id, context))
            if len(self._done) > KEPT_TASKS:
                await self.delete(*self._done.popleft())


def make_app() -> ASGIApp:
    worker = Worker()
    relay = worker.relaying(by_httpx())

    class Agent(AgentExecutor):
        async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
            status = types.TaskStatus(state=types.TaskState.TASK_STATE_SUBMITTED)
            task = types.Task(id=context.task_id, context_id=context.context_id, status=status)
            await event_queue.enqueue_event(task)
            hops = await relay(**json.loads(context.get_user_input()))
            updater = TaskUpdater(event_queue, context.task_id, context.context_id)
            await updater.add_artifact([types.Part(text=json.dumps(hops))])
            await updater.complete()

        async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
            await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()

    executor, context_builder = protect(Agent())
    plugins = SequentialPluginManager(OpenTelemetryPlugin())
    handler = DefaultRequestHandler(executor, PrunedStore(), types.AgentCard(), plugins=plugins)
    app = Starlette(routes=create_jsonrpc_routes(handler, "/", context_builder))
    return worker.serving(AuthMiddleware(app, require_auth=False))
