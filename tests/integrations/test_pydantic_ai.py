import asyncio

import pytest

from otel_identity import AuthRequiredError, create_token, instrument, user_session
from tests.support.agents import stdio_tools, tool_agent
from tests.support.mcp_tools import make_tools
from tests.support.tokens import BAD_TOKENS, USERS, assert_no_token

pytestmark = pytest.mark.usefixtures("instrumented")


@pytest.fixture(params=["http", "stdio"])
def server(request, serve):
    return stdio_tools() if request.param == "stdio" else f"{serve(make_tools().http_app())}/mcp"


async def test_one_agent_serves_many_users_and_its_model_sees_no_token(server, logs, spans):
    seen = []
    agent = tool_agent(server, "request", seen=seen, get_token=lambda ctx: ctx.deps)

    async def bound(user):
        with user_session(user, "s1"):
            return (await agent.run("go")).output.split()[0]

    async def from_deps(user):
        with user_session("someone-else", "s1"):
            return (await agent.run("go", deps=create_token(user, "s1"))).output.split()[0]

    async with agent:
        for run in (bound, from_deps):
            assert await asyncio.gather(*map(run, USERS[:10])) == USERS[:10]
        with user_session("someone-else", "s1"), pytest.raises(AuthRequiredError):
            await agent.run("go", deps=BAD_TOKENS["expired"]())
    assert_no_token(seen, logs.text, *spans())


async def test_over_http_the_hook_puts_no_token_in_the_body(serve):
    app, bodies = make_tools(require_auth=False).http_app(), []

    async def watched(scope, receive, send):
        async def record():
            bodies.append(message := await receive())
            return message

        await app(scope, record, send)

    agent = tool_agent(f"{serve(watched)}/mcp")
    with user_session("alice", "s1"):
        assert (await agent.run("go")).output == "alice"
        instrument(trusted_hosts=[])
        assert (await agent.run("go")).output == "None"
    assert_no_token(bodies)
