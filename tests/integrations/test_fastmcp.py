import asyncio

import pytest
from fastmcp import Client, FastMCP
from fastmcp.server import create_proxy
from mcp.shared.exceptions import MCPError

from otel_identity import (
    AuthMiddleware,
    create_token,
    get_user_id,
    instrument,
    trusted_peer,
    uninstrument,
    user_session,
)
from otel_identity.integrations.fastmcp import AuthSessionMiddleware
from otel_identity.testing import as_nobody
from tests.support.agents import stdio_tools
from tests.support.mcp_tools import make_tools
from tests.support.servers import Recorder, address
from tests.support.tokens import BAD_TOKENS, USERS, assert_no_token, in_baggage

pytestmark = pytest.mark.usefixtures("instrumented")


@pytest.fixture(params=["http", "http-legacy", "http-wrapped", "stdio", "stdio-legacy", "memory"])
def tools(request, serve):
    mode = "legacy" if "legacy" in request.param else "auto"
    if request.param == "memory":
        return Client(make_tools())
    if "stdio" in request.param:
        return Client(stdio_tools(), mode=mode)
    app = make_tools().http_app()
    url = serve(AuthMiddleware(app, require_auth=False) if "wrapped" in request.param else app)
    return Client(f"{url}/mcp", mode=mode)


async def test_everything_sees_its_own_caller_on_a_shared_client(tools, logs, spans):
    async def everything(user):
        with user_session(user, f"s-{user}"), trusted_peer():
            return [
                (await tools.call_tool("whoami")).data,
                (await tools.call_tool("session")).data,
                (await tools.read_resource("who://me"))[0].text,
                (await tools.get_prompt("greet")).messages[0].content.text,
                (await tools.list_tools())[0].title,
            ]

    # The user who happened to connect must not stay.
    with user_session("connector", "s0"), trusted_peer():
        await tools.__aenter__()
    try:
        users = USERS[:12]
        expected = [[u, f"{u}/s-{u}", u, u, f"for {u}"] for u in users]
        assert await asyncio.gather(*map(everything, users)) == expected
        with as_nobody(), pytest.raises(MCPError) as refused:
            await tools.call_tool("whoami")
        assert refused.value.data == {"error": "Authentication required", "auth_required": True}
        with user_session("alice", "s1"), trusted_peer():
            seen = (await tools.call_tool("request")).data
    finally:
        await tools.__aexit__(None, None, None)
    assert seen.startswith("alice ")
    assert_no_token(seen, logs.text, *spans())
    called = [span for span in spans() if span.name.startswith("tools/call session")]
    assert sorted({span.attributes["user.id"] for span in called}) == sorted(users)


@pytest.mark.parametrize("value", ["garbage", 7, ["x"], "forged"])
async def test_bad_meta_is_nobody(value):
    value = in_baggage(BAD_TOKENS["bad_signature"]())["baggage"] if value == "forged" else value
    async with Client(make_tools(require_auth=False)) as tools:
        assert (await tools.call_tool("whoami", meta={"baggage": value})).data == "None"


async def test_over_http_only_the_header_counts(serve):
    url = serve(make_tools(require_auth=False).http_app())
    async with Client(f"{url}/mcp") as tools:
        result = await tools.call_tool("request", meta=in_baggage(create_token("bob", "s1")))
    assert result.data.startswith("None ")
    assert_no_token(result.data)


async def test_it_works_without_instrument_or_auth_middleware(serve):
    uninstrument()
    url = serve(make_tools().http_app())
    async with Client(f"{url}/mcp", auth=create_token("alice", "s1")) as tools:
        seen = (await tools.call_tool("request")).data
    assert seen.startswith("alice ")
    assert_no_token(seen)


async def test_a_mounted_server_and_a_direct_call_see_the_caller(serve):
    outer = FastMCP("outer", middleware=[AuthSessionMiddleware()])
    outer.mount(make_tools())
    async with Client(f"{serve(outer.http_app())}/mcp") as tools:
        with user_session("alice", "s1"):
            assert (await tools.call_tool("whoami")).data == "alice"
    with user_session("bob", "s1"):
        assert (await outer.call_tool("whoami")).content[0].text == get_user_id()


async def test_a_proxy_forwards_no_token_to_an_untrusted_server(serve):
    backend, spy = FastMCP("backend"), Recorder()
    backend.tool(lambda: "done", name="work")
    app = backend.http_app()

    async def watched(scope, receive, send):
        async def record():
            spy.bodies.append(message := await receive())
            return message

        spy.requests.append(list(scope.get("headers", ())))
        await app(scope, record, send)

    proxy = create_proxy(f"{serve(watched)}/mcp", middleware=[AuthSessionMiddleware()])
    url = serve(proxy.http_app())
    instrument(trusted_hosts=[address(url)])
    async with Client(f"{url}/mcp", auth=create_token("alice", "s1")) as tools:
        with user_session("alice", "s1"), trusted_peer():
            assert (await tools.call_tool("work")).content[0].text == "done"
    assert_no_token(spy.requests, spy.bodies)
