"""Servers on any a2a-sdk 1.x, behind AuthMiddleware, with and without `protect`."""

import asyncio
import inspect
import uuid
from contextlib import asynccontextmanager

import httpx
import pytest
from a2a import types
from a2a.server import request_handlers, tasks
from a2a.server.agent_execution import AgentExecutor
from a2a.server.context import ServerCallContext
from a2a.server.routes import create_jsonrpc_routes
from starlette.applications import Starlette

from otel_identity import AuthMiddleware, get_session_id, get_user_id, instrument, require_identity
from otel_identity.integrations.a2a_sdk import protect
from tests.support.deadline import DEADLINE
from tests.support.servers import Recorder, address, eventually
from tests.support.tokens import assert_no_token, bearer, foreign, token_in

pytestmark = pytest.mark.usefixtures("instrumented")


class Executor(AgentExecutor):
    """Says whom it runs as, and then waits for more. A URL is called once `go` is set."""

    go = False

    async def execute(self, context, event_queue):
        text = context.get_user_input()
        if text == "admin":
            require_identity("admin")
        if context.current_task is None:
            status = types.TaskStatus(state=types.TaskState.TASK_STATE_SUBMITTED)
            task = types.Task(id=context.task_id, context_id=context.context_id, status=status)
            await event_queue.enqueue_event(task)
        updater = tasks.TaskUpdater(event_queue, context.task_id, context.context_id)
        if text.startswith("http"):
            await updater.start_work()
            await eventually(lambda: self.go)
            async with httpx.AsyncClient() as onward:
                await onward.get(text)
        part = types.Part(text=f"{get_user_id()}/{get_session_id()}")
        await updater.requires_input(updater.new_agent_message([part]))

    async def cancel(self, context, event_queue):
        await tasks.TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


class OwnSender(tasks.PushNotificationSender):
    def __init__(self, client, url):
        self.client, self.url = client, url

    async def send_notification(self, task_id, event):
        await self.client.post(self.url)


@pytest.fixture(params=["DefaultRequestHandler", "LegacyRequestHandler"])
def start(request, serve):
    def start_agent(executor=None, protected=False, push_to=None, guarded=True):
        executor, builder = executor or Executor(), None
        if protected:
            executor, builder = protect(executor)
        card = types.AgentCard(capabilities={"streaming": True, "push_notifications": True})
        configs, pushing = tasks.InMemoryPushNotificationConfigStore(), httpx.AsyncClient()
        # 1.0's sender must be told whose configurations to read.
        context = inspect.signature(tasks.BasePushNotificationSender).parameters["context"]
        given = [] if context.default is None else [ServerCallContext()]
        sender = tasks.BasePushNotificationSender(pushing, configs, *given)
        if given:
            configs.owner_resolver = lambda _: ""
        handler = getattr(request_handlers, request.param)(
            executor,
            tasks.InMemoryTaskStore(),
            card,
            push_config_store=configs,
            push_sender=OwnSender(pushing, push_to) if push_to else sender,
        )

        @asynccontextmanager
        async def lifespan(app):
            async with pushing:
                yield
                if hasattr(handler, "aclose"):
                    await handler.aclose()

        app = Starlette(routes=create_jsonrpc_routes(handler, "/", builder), lifespan=lifespan)
        return serve(AuthMiddleware(app, require_auth=False) if guarded else app)

    return start_agent


@pytest.fixture
def rpc(client):
    async def call(url, user, method, session="s1", **params):
        headers = bearer(foreign(sub=user, session_id=session)) if user else {}
        body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        async with asyncio.timeout(DEADLINE):
            return await client.post(url, json=body, headers={"a2a-version": "1.0", **headers})

    return call


@pytest.fixture
def send(rpc):
    async def send_message(url, user, text="hello", after=None, **options):
        message = {"messageId": uuid.uuid4().hex, "role": "ROLE_USER", "parts": [{"text": text}]}
        if after:
            message.update(taskId=after["id"], contextId=after["contextId"])
        reply = (await rpc(url, user, "SendMessage", message=message, **options)).json()
        return reply["result"]["task"] if "result" in reply else None

    return send_message


def said(task):
    return task["status"]["message"]["parts"][0]["text"]


@pytest.mark.parametrize("protected", [False, True])
async def test_a_task_is_hidden_from_everyone_else(start, rpc, send, protected):
    url = start(protected=protected)
    task = await send(url, "alice")
    for stranger in ("bob", "Alice", None):
        for method in ("GetTask", "SubscribeToTask", "CancelTask"):
            assert "-32001" in (await rpc(url, stranger, method, id=task["id"])).text
        assert task["id"] not in (await rpc(url, stranger, "ListTasks")).text
        assert await send(url, stranger, after=task) is None
    assert said(await send(url, "alice", after=task, session="s2")) == "alice/s2"


async def test_with_no_owner_each_message_runs_as_its_sender_and_we_say_so(start, send, logs):
    url = start(guarded=False)
    assert said(await send(url, "bob", after=await send(url, "alice"))) == "bob/s1"
    assert logs.text.count("other users can read the task") == 1


@pytest.mark.parametrize("protected", [False, True])
async def test_an_execution_keeps_its_user_after_the_request(start, send, serve, protected):
    executor, tool = Executor(), Recorder()
    url = start(executor, protected)
    await send(url, "alice", serve(tool), configuration={"returnImmediately": True})
    executor.go = True
    await eventually(lambda: tool.requests)
    assert token_in(tool.last)


@pytest.mark.parametrize("own_sender", [False, True])
@pytest.mark.parametrize(
    ("protected", "listed"),
    [(False, "trusted_hosts"), (True, "bearer_hosts"), (False, "passthrough_hosts")],
)
async def test_a_push_notification_has_no_credential(
    start, send, serve, protected, listed, own_sender
):
    hook = serve(webhook := Recorder())
    instrument(**{listed: [address(hook)]})
    url = start(protected=protected, push_to=hook if own_sender else None)
    config = {"taskPushNotificationConfig": {"url": hook, "token": "the client's"}}
    await send(url, "alice", configuration=config)
    await eventually(lambda: webhook.requests)
    assert_no_token(webhook.requests, webhook.bodies)
    assert own_sender or webhook.last["x-a2a-notification-token"] == "the client's"


async def test_a_refusal_is_the_tasks_state(start, send):
    task = await send(start(protected=True), "alice", "admin")
    assert task["status"]["state"] == "TASK_STATE_REJECTED"
