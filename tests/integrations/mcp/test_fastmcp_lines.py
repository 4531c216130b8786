"""What holds on FastMCP 2.14, 3 and 4 alike. `make stacks` runs it on each."""

import asyncio
import os
import shlex
import sys
from pathlib import Path

import fastmcp
import pytest
from fastmcp import Client, FastMCP
from fastmcp.client.transports import StdioTransport, StreamableHttpTransport
from fastmcp.server.auth.providers.jwt import JWTVerifier
from fastmcp.server.dependencies import get_access_token, get_http_headers
from fastmcp.server.middleware.caching import ResponseCachingMiddleware

from otel_identity import (
    AuthMiddleware,
    AuthRequiredError,
    ClaimMapping,
    Identity,
    InsufficientScopeError,
    as_refusal,
    get_identity,
    get_user_id,
    instrument,
    trusted_peer,
    uninstrument,
    user_session,
)
from otel_identity.integrations.fastmcp import AuthSessionMiddleware
from tests.integrations.mcp.test_sdk import CALLERS, as_, for_each_caller, pytestmark  # noqa: F401
from tests.support import mcp_tools
from tests.support.auditing import BY_USER, as_each_caller, by_user
from tests.support.mcp_sdk import McpError
from tests.support.mcp_tools import make_tools
from tests.support.tokens import assert_no_token, foreign

VERSION = tuple(map(int, fastmcp.__version__.split(".")[:2]))
COMMAND = [sys.executable, "-P", str(Path(mcp_tools.__file__))]
KEY = "p" * 32


@pytest.fixture(autouse=True)
def trusting(strictly):
    instrument(trusted_commands=[shlex.join(COMMAND)])


def proxy_of(backend):
    make = getattr(fastmcp.server, "create_proxy", None) or FastMCP.as_proxy
    return make(backend, middleware=[AuthSessionMiddleware(require_auth=False)])


def mounting(child, **options):
    root = FastMCP("root", **options)
    root.mount(child)
    return root


def url_of(serve, server):
    return f"{serve(server.http_app())}/mcp"


async def text(tools, name="whoami", **arguments):
    return (await tools.call_tool(name, arguments)).content[0].text


WAYS = {
    "http": lambda serve: url_of(serve, make_tools()),
    "stdio": lambda _: StdioTransport(COMMAND[0], COMMAND[1:], dict(os.environ), keep_alive=False),
    "memory": lambda _: make_tools(),
    "mounted": lambda serve: url_of(serve, mounting(make_tools())),
    "proxy": lambda serve: url_of(serve, proxy_of(url_of(serve, make_tools()))),
    "proxy to memory": lambda serve: url_of(serve, proxy_of(make_tools())),
}


@pytest.mark.parametrize("way", WAYS)
async def test_each_caller_is_themselves_and_a_stranger_is_refused(serve, way, logs, spans):
    async def ask():
        try:
            return await text(tools, "session"), (await text(tools, "request")).split()[0]
        except McpError as error:
            return type(as_refusal(error))

    with user_session("connector"):
        tools = await Client(WAYS[way](serve)).__aenter__()
    try:
        expected = [(f"{user}/s1", user) if user else AuthRequiredError for user in CALLERS]
        seen = await for_each_caller(ask)
        assert seen == expected
        with user_session("bob"), pytest.raises(McpError) as caught:
            await text(tools, "needs", scope="admin")
        assert isinstance(as_refusal(caught.value), InsufficientScopeError)
    finally:
        await tools.__aexit__(None, None, None)
    assert_no_token(seen, logs.text, *spans())


async def test_the_middleware_finds_the_caller_by_itself_too(serve):
    url = url_of(serve, make_tools())
    uninstrument()
    for user in ("alice", "bob"):
        async with Client(url, auth=foreign(sub=user)) as tools:
            seen = await text(tools, "request")
        assert seen.startswith(f"{user} ")
        assert_no_token(seen)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ({"sid": "a", "jti": "1"}, {"sid": "a", "jti": "2"}, True),
        ({"auth_time": 1, "jti": "1"}, {"auth_time": 1, "jti": "2"}, True),
        ({"jti": "1"}, {"jti": "1"}, True),
        ({"jti": "1"}, {"jti": "2"}, False),
    ],
)
async def test_under_its_own_auth_one_sign_in_is_one_session(serve, first, second, same):
    mapping = ClaimMapping(id_claim="email", roles_claim="realm.roles")
    options = {"auth": JWTVerifier(public_key=KEY, algorithm="HS256")}
    server, seen = make_tools(options, claim_mapping=mapping), []
    server.tool(lambda: seen.append((get_identity(), get_access_token().expires_at)), name="note")
    url = url_of(serve, server)
    for claims in (first, second):
        claims = {
            "email": "c@example.com",
            "realm": {"roles": ["editor"]},
            "exp": 4 * 10**9,
        } | claims
        async with Client(url, auth=foreign(KEY, session_id=None, **claims)) as tools:
            await tools.call_tool("note")
    (one, expiry), (other, _) = seen
    assert (one.user_id, one.roles, expiry) == ("c@example.com", ("editor",), 4 * 10**9)
    assert (one.session_id == other.session_id) is same


def with_tasks(server):
    if VERSION >= (4,):
        from fastmcp_tasks import TasksExtension

        server.add_extension(TasksExtension(url="memory://"))
    return server


async def in_background(tools, name):
    if VERSION >= (4,):
        from fastmcp_tasks import call_tool_task

        task = await call_tool_task(tools, name)
    else:
        task = await tools.call_tool(name, task=True)
    return (await task.result()).content[0].text


@pytest.mark.parametrize("depth", [0, 1, 2])
async def test_a_mounted_servers_task_runs_as_its_user_and_never_for_nobody(serve, depth):
    server, ran = FastMCP("private", middleware=[AuthSessionMiddleware()]), []

    @server.tool(task=True)
    async def job() -> str:
        ran.append(get_user_id())
        return f"{get_user_id()} {get_access_token().client_id}"

    for _ in range(depth):
        server = mounting(server)
    async with Client(url_of(serve, with_tasks(server))) as tools:
        with pytest.raises(McpError) as caught:
            await in_background(tools, "job")
        assert isinstance(as_refusal(caught.value), AuthRequiredError)
        for user in ("alice", "bob"):
            with as_(user):
                assert await in_background(tools, "job") == f"{user} {user}"
    assert ran == ["alice", "bob"]


@pytest.mark.skipif(VERSION < (3, 4), reason="it stores no snapshot")
async def test_a_stored_task_holds_no_credential_of_any_kind(serve):
    class Badges:
        def authenticate(self, headers):
            return Identity("robot") if "x-badge" in headers else None

        def security_schemes(self):
            return {"badge": {"api_key_security_scheme": {"name": "X-Badge", "location": "header"}}}

    server = with_tasks(FastMCP("tools", middleware=[AuthSessionMiddleware()]))

    @server.tool(task=True)
    async def stored() -> str:
        await asyncio.sleep(0)
        return f"{get_user_id()} {get_http_headers(include_all=True)}"

    secrets = ["X-Badge", "Cookie", "X-API-Key", "Authorization", "X-Auth-Token", "X-Client-Secret"]
    headers = dict.fromkeys(secrets, "Basic hunter2") | {"X-Tenant": "acme", "X-Odd": foreign()}
    url = serve(AuthMiddleware(server.http_app(), Badges()))
    async with Client(StreamableHttpTransport(f"{url}/mcp", headers)) as tools:
        seen = await in_background(tools, "stored")
    assert (seen.split()[0], "acme" in seen, "hunter2" in seen) == ("robot", True, False)
    assert_no_token(seen)


@pytest.mark.skipif(VERSION < (3, 4), reason="it stores no snapshot")
async def test_a_tasks_seal_is_not_among_the_headers_that_its_tool_would_forward(serve):
    server = with_tasks(FastMCP("tools", middleware=[AuthSessionMiddleware()]))

    @server.tool(task=True)
    async def forwarded() -> str:
        await asyncio.sleep(0)
        return f"{get_user_id()} {get_http_headers()}"

    transport = StreamableHttpTransport(url_of(serve, server), {"X-Tenant": "acme"})
    async with Client(transport) as tools:
        with as_("alice"):
            seen = await in_background(tools, "forwarded")
    assert (seen.split()[0], "acme" in seen, "seal" in seen) == ("alice", True, False)


async def test_a_proxys_lists_are_each_users_own(serve):
    class OnlyOwn(fastmcp.server.middleware.Middleware):
        async def on_list_tools(self, context, call_next):
            return [tool for tool in await call_next(context) if tool.name == get_user_id()]

    backend = FastMCP("backend", middleware=[OnlyOwn()])
    for user in ("alice", "bob"):
        backend.tool(lambda: get_user_id(), name=user)
    async with Client(proxy_of(backend)) as tools:
        for user in ("alice", "bob", "alice"):
            with as_(user):
                assert await text(tools, user) == user


async def test_the_response_cache_is_each_users_own(serve):
    (server := make_tools()).add_middleware(ResponseCachingMiddleware())
    async with Client(url_of(serve, server)) as tools:
        for user in ("alice", "bob", "alice"):
            with as_(user):
                assert (await tools.read_resource("who://me"))[0].text == user


async def test_an_in_memory_server_never_has_the_request_that_opened_its_connection(serve):
    inner, shared = FastMCP("inner"), []
    inner.tool(lambda: f"{get_user_id()} {get_access_token().claims['sub']}", name="whoami")
    verifier = JWTVerifier(public_key=KEY, algorithm="HS256")
    outer = FastMCP("outer", auth=verifier, middleware=[AuthSessionMiddleware()])

    @outer.tool
    async def relay(last: bool) -> str:
        shared[:] = shared or [await Client(inner).__aenter__()]
        answer = await text(shared[0])
        if last:
            await shared[0].close()
        return answer

    url = url_of(serve, outer)
    for user in ("alice", "bob"):
        async with Client(url, auth=foreign(KEY, sub=user)) as tools:
            assert await text(tools, "relay", last=user == "bob") == f"{user} {user}"


async def test_a_claim_mapping_on_a_mounted_server_alone_is_not_ignored(serve):
    child = make_tools(claim_mapping=ClaimMapping(id_claim="email"))
    root = mounting(child, auth=JWTVerifier(public_key=KEY, algorithm="HS256"))
    async with Client(url_of(serve, root), auth=foreign(KEY, email="c@example.com")) as tools:
        with pytest.raises(fastmcp.exceptions.ToolError):
            await text(tools)


async def test_trusted_peer_reaches_the_servers_of_a_configuration():
    instrument(trusted_commands=[])
    child = {"command": COMMAND[0], "args": COMMAND[1:], "env": dict(os.environ)}
    async with Client({"mcpServers": {"one": child, "two": child}}) as tools:
        with user_session("alice"), trusted_peer():
            assert await text(tools, "one_whoami") == "alice"


@pytest.mark.parametrize("skip", [[], ["mcp-server"]])
async def test_each_tool_call_has_one_audit_record(serve, audited, skip):
    instrument(skip=skip)
    server = FastMCP("x", middleware=[AuthSessionMiddleware()], tools=[by_user])
    async with Client(f"{serve(server.http_app())}/mcp") as tools:
        await as_each_caller(lambda: tools.call_tool("by_user"))
    found = [each[:2] for each in audited.outcomes("tool_call")]
    assert found == [each[:2] for each in BY_USER]
