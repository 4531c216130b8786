"""Bind each request's caller in applications that have no AuthMiddleware outside them."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from otel_identity.inbound.apps import policy_inside
from otel_identity.inbound.asgi import edge, scope_user, server_span
from otel_identity.inbound.asgi.denial import run_or_deny
from otel_identity.inbound.asgi.protocol import REQUEST_TYPES, App, Receive, Scope, Send
from otel_identity.session.work import bound_user
from otel_identity.telemetry.shutdown import flushing

Call = Callable[..., Awaitable[None]]

_TRACED = "_otel_identity_traced"


def wrap_application(call: Call, needs_span: Callable[[Any], bool] | None = None) -> Call:
    """Wrap a framework's `__call__`. `needs_span(app)` says whether to make the server span."""

    # A framework may inspect this signature, and expect the first parameter to be `self`.
    async def wrapper(self: Any, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] in REQUEST_TYPES:
            await _with_caller(call, self, scope, receive, send, needs_span)
        else:
            await call(self, scope, receive, flushing(send))

    return wrapper


def wrap_instrumentation(call: Call) -> Call:
    once = server_span.one_span_only(call)

    async def wrapper(middleware: Any, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] in REQUEST_TYPES:
            await _with_caller(once, middleware, scope, receive, send)
        else:
            await call(middleware, scope, receive, send)

    return wrapper


def _with_caller(
    call: Call,
    layer: Any,
    scope: Scope,
    receive: Receive,
    send: Send,
    needs_span: Callable[[Any], bool] | None = None,
) -> Awaitable[None]:
    if edge.continues(scope, layer):
        return call(layer, scope, receive, send)
    app: App = partial(run_or_deny, partial(call, layer))
    if needs_span is not None and needs_span(layer):
        app = vars(layer).get(_TRACED) or vars(layer).setdefault(
            _TRACED, server_span.Traced(app, layer)
        )
    return edge.enter(layer, app, scope, receive, send, policy_inside(layer))


def wrap_exception_handler(call: Call) -> Call:
    """Send refusals from the framework's exception handler, so that CORS and spans see the 401."""

    async def wrapper(middleware: Any, scope: Scope, receive: Receive, send: Send) -> None:
        request = edge.active(scope)
        if request is None:
            await call(middleware, scope, receive, send)
            return
        request.follow()  # All of the application's middleware has run by now.
        scope_user.refresh(scope, request.binding.identity)
        try:
            await run_or_deny(partial(call, middleware), scope, receive, send)
        finally:
            # A WebSocket's user may sign in with their first message, long after its response.
            if scope["type"] == "websocket" and (bound := bound_user()):
                request.serve(bound.binding)

    return wrapper
