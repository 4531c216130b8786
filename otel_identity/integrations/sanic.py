"""Sanic: bind each request's caller, and answer a refusal with 401 or 403.

This module uses only our public API, as a third party's integration would. At start-up, Sanic
recompiles `handle_request` and `handle_exception` from their source, which would drop a patch on
either. So these patches are on the code that calls them, and on the code that they call.
"""

import importlib
import inspect
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from otel_identity import ConfigurationError, caller_from, refusal_response, without_user
from otel_identity.extension import Integration, Patch

Call = Callable[..., Awaitable[Any]]

_SERVER_ERROR = 500


async def _as_caller(headers: Any, target: str, handle: Call) -> None:
    """`handle` returns the response's status, or None if there was no response."""
    try:
        block = caller_from(headers, require_auth=False, target=target)
    except ConfigurationError:  # `opentelemetry-instrument` can run with no key.
        with without_user():
            await handle()
            return
    async with block:
        if status := await handle():
            block.answered(status)


def _bind_each_request(setup: Callable[[Any], None]) -> Callable[[Any], None]:
    """On Sanic's own server, one task serves all of a connection's requests."""

    def wrapper(protocol: Any) -> None:
        setup(protocol)
        handle = protocol.request_handler

        async def respond(request: Any) -> Any:
            stream = request.stream
            await handle(request)
            return getattr(getattr(stream, "response", None), "status", None)

        protocol.request_handler = lambda request: _as_caller(
            request.headers, f"{request.method} {request.path}", partial(respond, request)
        )

    return wrapper


def _bind_asgi_request(call: Call) -> Call:
    async def wrapper(app: Any, scope: Any, receive: Call, send: Call) -> Any:
        # If the scope has this key, our ASGI middleware has already bound the caller.
        if scope["type"] == "lifespan" or "otel_identity" in scope:
            return await call(app, scope, receive, send)

        status = None

        # uvicorn resumes reading inside these calls, and passes their context to the next request.
        async def receive_anonymously() -> Any:
            with without_user():
                return await receive()

        async def send_body_anonymously(message: Any) -> Any:
            nonlocal status
            if message["type"] != "http.response.body":  # The access log needs the user.
                status = message.get("status", status)
                return await send(message)
            with without_user():
                return await send(message)

        async def respond() -> Any:
            await call(app, scope, receive_anonymously, send_body_anonymously)
            return status

        target = f"{scope.get('method', 'WEBSOCKET')} {scope.get('path', '')}"
        return await _as_caller(scope.get("headers", ()), target, respond)

    return wrapper


def _response_to(error: BaseException) -> Any:
    """Return the response for a refusal, or None for any other error."""
    if (refusal := refusal_response(error)) is None:
        return None
    status, headers, body = refusal
    response = importlib.import_module("sanic.response")
    return response.raw(body, status, headers, content_type=headers["content-type"])


def _answer_unhandled(default: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(handlers: Any, request: Any, exception: BaseException) -> Any:
        return _response_to(exception) or default(handlers, request, exception)

    return wrapper


def _replace_500(respond: Callable[..., Any]) -> Callable[..., Any]:
    """If a catch-all handler answers a refusal with 500, send the refusal's response instead."""

    def wrapper(handlers: Any, request: Any, exception: BaseException) -> Any:
        def checked(response: Any) -> Any:
            failed = getattr(response, "status", None) == _SERVER_ERROR
            return (failed and _response_to(exception)) or response

        async def checked_later(response: Awaitable[Any]) -> Any:
            return checked(await response)

        response = respond(handlers, request, exception)
        return checked_later(response) if inspect.isawaitable(response) else checked(response)

    return wrapper


_PROTOCOL = "sanic.server.protocols.http_protocol:HttpProtocolMixin"
_ERRORS = "sanic.handlers.error:ErrorHandler"

INTEGRATIONS = [
    Integration(
        "sanic",
        distribution="sanic",
        tested=">=25.12,<25.13",
        patches=[
            Patch(f"{_PROTOCOL}._setup", _bind_each_request, protects="security"),
            Patch("sanic.app:Sanic.__call__", _bind_asgi_request, protects="security"),
            Patch(f"{_ERRORS}.default", _answer_unhandled, protects="propagation"),
            Patch(f"{_ERRORS}.response", _replace_500, protects="propagation"),
        ],
    )
]
