import asyncio

import httpx
import pytest
from fasta2a.broker import InMemoryBroker
from fasta2a.storage import InMemoryStorage
from opentelemetry import baggage, context

from otel_identity import AuthMiddleware, get_user_id, user_session
from otel_identity.testing import as_nobody
from tests.support.agents import a2a_app, answer, function_agent, run_task, tool_agent
from tests.support.mcp_tools import make_tools
from tests.support.tokens import USERS, assert_no_token

pytestmark = pytest.mark.usefixtures("instrumented")


class WatchedBroker(InMemoryBroker):
    async def run_task(self, params):
        self.queued = [*getattr(self, "queued", ()), params]
        await super().run_task(params)


async def test_the_worker_runs_each_task_as_its_sender_and_passes_them_on(
    serve, client, spans, logs
):
    storage, broker = InMemoryStorage(), WatchedBroker()
    tools = serve(make_tools(require_auth=False).http_app())
    inner = a2a_app(tool_agent(f"{tools}/mcp", "session"), storage, broker)
    inner_url = serve(AuthMiddleware(inner, require_auth=False))

    async def delegate() -> str:
        async with httpx.AsyncClient(verify=False, timeout=60) as onward:
            return answer(await run_task(onward, inner_url))

    url = serve(AuthMiddleware(a2a_app(function_agent(delegate)), require_auth=False))

    async def call(user):
        with user_session(user, f"s-{user}") if user else as_nobody():
            return answer(await run_task(client, url))

    callers = [*USERS[:4], None, *USERS[4:8], None]
    expected = [f"{user}/s-{user}" if user else "None/None" for user in callers]
    assert await asyncio.gather(*map(call, callers)) == expected
    assert_no_token(storage.tasks, storage.contexts, broker.queued, logs.text, *spans())
    ran = [span.attributes.get("user.id") for span in spans() if span.name == "run task"]
    assert set(ran) == set(callers)


async def test_a_client_cannot_replay_anothers_stamp_and_other_baggage_arrives(serve, client):
    def whoami() -> str:
        return f"{get_user_id()} {baggage.get_baggage('tenant')}"

    broker = WatchedBroker()
    url = serve(AuthMiddleware(a2a_app(function_agent(whoami), None, broker), require_auth=False))
    with user_session("alice", "s1"):
        context.attach(baggage.set_baggage("tenant", "acme"))
        assert answer(await run_task(client, url)) == "alice acme"
    assert answer(await run_task(client, url, metadata=broker.queued[0]["metadata"])) == "None None"
