"""The hook around a toolset's calls."""

import inspect
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from fastmcp.client.transports import FastMCPTransport, StdioTransport
from fastmcp.client.transports.config import MCPConfigTransport
from pydantic_ai import RunContext
from pydantic_ai.mcp import CallToolFunc, MCPToolset, ProcessToolCallback, ToolResult

from otel_identity import settings
from otel_identity.session.binding import for_token
from otel_identity.session.work import Block
from otel_identity.tokens import waiting
from otel_identity.wire import last_responses
from otel_identity.wire.failed_calls import as_refusal
from otel_identity.wire.peer import trusted_peer

_Token = Awaitable[str | None] | str | None
GetToken = Callable[[RunContext[Any]], _Token] | Callable[[], _Token]


def create_process_tool_call(get_token: GetToken | None = None) -> ProcessToolCallback:
    """Return a hook for `MCPToolset(process_tool_call=...)` that raises refusals, with no retry.

    `get_token(ctx)` may return one of our tokens, from `ctx.deps` for instance. The call then runs
    as that token's user, or anonymously if the token is invalid. If it returns None, the current
    user stays. `get_token` may also take no parameter.
    """
    ask = _taking_context(get_token or (lambda: None))

    async def process_tool_call(
        ctx: RunContext[Any], call_tool: CallToolFunc, name: str, args: dict[str, Any]
    ) -> ToolResult:
        answer = ask(ctx)
        token = await answer if inspect.isawaitable(answer) else answer
        with ExitStack() as stack:
            if token is not None:
                await waiting.until_verifiable(token)
                stack.enter_context(Block(for_token(token)))
            # Where a chain is required, only the directory can name the server.
            if _has_no_url(call_tool) and not settings.current().requires_chain:
                stack.enter_context(trusted_peer())
            stack.enter_context(last_responses.watching())
            try:
                return await call_tool(name, args)
            except Exception as error:
                # PydanticAI has wrapped a refusal in ModelRetry, but retrying cannot help.
                if refusal := as_refusal(error):
                    raise refusal from None
                raise

    return process_tool_call


def _taking_context(get_token: Callable[..., _Token]) -> Callable[[RunContext[Any]], _Token]:
    try:
        signature = inspect.signature(get_token)
    except ValueError:  # A built-in, such as `attrgetter("deps.token")`.
        return get_token
    try:
        signature.bind(None)
    except TypeError:
        signature.bind()  # A wrong signature fails now, and not at the first tool call.
        return lambda _ctx: get_token()
    return get_token


def _has_no_url(call_tool: Callable[..., Any]) -> bool:
    """Return whether the server is on stdio or in this process. If unsure, return False."""
    # The hook is not told its toolset, but `call_tool` is either its method or a closure over it.
    if isinstance(call_tool, partial):
        toolset = getattr(call_tool.func, "__self__", None)
    elif inspect.isfunction(call_tool):
        toolset = inspect.getclosurevars(call_tool).nonlocals.get("self")
    else:
        return False
    if not isinstance(toolset, MCPToolset):
        return False
    transport = toolset.client.transport
    if isinstance(transport, MCPConfigTransport) and len(transport.config.mcpServers) == 1:
        transport = transport.transport
    return isinstance(transport, StdioTransport | FastMCPTransport)
