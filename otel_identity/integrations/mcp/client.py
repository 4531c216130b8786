"""The wrappers of the SDK's client."""

import importlib
from collections.abc import Awaitable, Callable
from typing import Any

from otel_identity.integrations.mcp import messages, streams
from otel_identity.integrations.mcp.connection import Connection
from otel_identity.session import runtime
from otel_identity.session.binding import ANONYMOUS
from otel_identity.session.work import BoundUser, context_with
from otel_identity.wire import refusals
from otel_identity.wire.failed_calls import as_refusal

Call = Callable[..., Awaitable[Any]]

_CONNECTION = "_otel_identity_connection"


def wrap_connect(enter: Call) -> Call:
    async def wrapper(session: Any) -> Any:
        # On 1.x, servers share this method. On 2.x a dispatcher has the streams, if there are any.
        holder = getattr(session, "_dispatcher", session)
        is_client = any(each.__name__ == "ClientSession" for each in type(session).__mro__)
        if is_client and (holder is session or hasattr(holder, "on_stream_exception")):
            connection = Connection()
            streams.interpose(
                "mcp-client", holder, "_write_stream", streams.Writer, connection.write
            )
            streams.interpose("mcp-client", holder, "_read_stream", streams.Reader, connection.read)
        return await enter(session)

    return wrapper


def run_as_the_connection(call: Call) -> Call:
    """Run the long-lived GET stream and the closing DELETE as the connection's first user."""

    async def wrapper(transport: Any, *args: Any, **kwargs: Any) -> Any:
        if sent := messages.sent_in():
            vars(transport).setdefault(_CONNECTION, sent.connection)
        connection = vars(transport).get(_CONNECTION)
        token = runtime.attach(
            connection.own_context() if connection else context_with(BoundUser(ANONYMOUS))
        )
        try:
            return await call(transport, *args, **kwargs)
        finally:
            runtime.restore(token)

    return wrapper


def survive_a_refusal(post: Call) -> Call:
    """Turn an HTTP refusal into that request's error. On 1.x it would end the shared session."""

    async def wrapper(transport: Any, ctx: Any) -> None:
        try:
            await post(transport, ctx)
        except Exception as error:
            refusal, asked = as_refusal(error), messages.content(ctx.session_message)
            if refusal is None or getattr(asked, "method", None) == "initialize":
                raise
            if hasattr(asked, "method") and hasattr(asked, "id"):
                answer = {**refusals.to_body(refusal, for_mcp=True), "id": asked.id}
                parsed = importlib.import_module("mcp.types").JSONRPCMessage.model_validate(answer)
                await ctx.read_stream_writer.send(type(ctx.session_message)(parsed))

    return wrapper
