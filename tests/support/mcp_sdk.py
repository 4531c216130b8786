"""The SDK's own server and client, on either `mcp` line. As a program, it serves stdio."""

import asyncio
import os
import sys
import warnings
from contextlib import asynccontextmanager, nullcontext
from importlib import metadata

from mcp import ClientSession, StdioServerParameters, types
from mcp.client.sse import sse_client
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client
from mcp.server.auth.middleware.auth_context import get_access_token
from mcp.shared import exceptions
from mcp.shared.memory import create_client_server_memory_streams
from opentelemetry import baggage

from otel_identity import get_user_id, instrument, require_identity, user_session

V2 = not metadata.version("mcp").startswith("1.")
if V2:
    from mcp.server.mcpserver import Context
    from mcp.server.mcpserver import MCPServer as Server
else:
    from mcp.server.fastmcp import Context
    from mcp.server.fastmcp import FastMCP as Server

McpError = exceptions.MCPError if V2 else exceptions.McpError
COMMAND = [sys.executable, "-P", __file__]


class Tools(Server):
    async def list_prompts(self):
        return [types.Prompt(name=f"for {get_user_id()}")]


def make_server(**options):
    server = Tools("tools", log_level="CRITICAL", **options)
    server.notified = []

    @server.tool()
    async def whoami() -> str:
        await asyncio.sleep(0.001)
        return str(get_user_id())

    @server.tool()
    async def look(ctx: Context) -> str:
        request = ctx.request_context.request
        seen = ctx.request_context.meta, request and dict(request.headers), get_access_token()
        return f"{get_user_id()} {dict(baggage.get_all())} {seen}"

    @server.tool()
    async def access() -> str:
        token = get_access_token()
        return f"{token.client_id} {token.scopes} {token.expires_at}" if token else "None"

    @server.tool()
    async def needs(scope: str = "") -> str:
        return require_identity(*scope.split()).user_id

    @server.tool()
    async def acted(scope: str) -> str:
        identity = require_identity(scope)
        return f"{identity.user_id} via {','.join(identity.actors)} may {','.join(identity.scopes)}"

    @server.tool()
    async def recovers() -> str:
        try:
            return require_identity().user_id
        except Exception:
            return {}["bug"]

    @server.tool()
    async def talks(ctx: Context, interrupt: bool = False) -> str:
        with warnings.catch_warnings(action="ignore"):
            await ctx.info(str(get_user_id()))
        await ctx.report_progress(1, message=str(get_user_id()))
        if interrupt:
            # Answer at once: the SDK loses an answer that comes while it replays the stream.
            await ctx.close_sse_stream()
        else:
            await asyncio.sleep(0.05)
        return str(get_user_id())

    @server.tool()
    async def roots(ctx: Context) -> str:
        with warnings.catch_warnings(action="ignore"):
            return (await ctx.session.list_roots()).roots[0].name

    @server.resource("who://me")
    async def me() -> str:
        return str(get_user_id())

    @server.resource("who://admin")
    async def admin() -> str:
        return require_identity("admin").user_id

    @server.prompt()
    async def greet() -> str:
        return require_identity().user_id

    async def on_progress(*message):
        params = message[-1] if V2 else message[0].params
        server.notified.append((params.message, str(get_user_id())))

    low = lowlevel(server)
    if V2:
        kind = types.ProgressNotificationParams
        low.add_notification_handler("notifications/progress", kind, on_progress)
    else:
        low.notification_handlers[types.ProgressNotification] = on_progress
    return server


def lowlevel(server):
    return server._lowlevel_server if V2 else server._mcp_server


def http_app(server=None, **options):
    """1.x takes the transport's options in the server's constructor."""
    if V2:
        return (server or make_server()).streamable_http_app(**options)
    return (server or make_server(**options)).streamable_http_app()


def over_stdio(*args):
    command, *words = [*COMMAND, *args]
    parameters = StdioServerParameters(command=command, args=words, env=dict(os.environ))
    return stdio_client(parameters, errlog=sys.__stderr__)


def over_http(url, **options):
    return streamable_http_client(f"{url}/mcp", **options)


def over_sse(url):
    return sse_client(f"{url}/sse")


@asynccontextmanager
async def in_memory(server):
    low = lowlevel(server)
    async with create_client_server_memory_streams() as (client, served):
        running = asyncio.create_task(low.run(*served, low.create_initialization_options()))
        try:
            yield client
        finally:
            running.cancel()
            await asyncio.wait([running])


@asynccontextmanager
async def connected(transport, around=None, **options):
    """A session that a task of its own opens and closes, as frameworks do. `around` binds a user
    for the handshake only, as their first run does."""
    ready, done = asyncio.Future(), asyncio.Event()

    async def keep():
        async with transport as streams, ClientSession(*streams[:2], **options) as session:
            await session.initialize()
            ready.set_result(session)
            await done.wait()

    with around or nullcontext():
        task = asyncio.create_task(keep())
        await asyncio.wait([ready, task], return_when=asyncio.FIRST_COMPLETED)
    try:
        yield task.result() if task.done() else ready.result()
    finally:
        done.set()
        await task


async def call(session, tool="whoami", **arguments):
    return (await session.call_tool(tool, arguments)).content[0].text


if __name__ == "__main__":
    instrument(strict=True)
    with user_session(sys.argv[2]) if sys.argv[1:2] == ["--as"] else nullcontext():
        make_server().run()
