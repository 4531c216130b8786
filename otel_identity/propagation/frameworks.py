"""Bind each request's caller in applications that have no AuthMiddleware outside them."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from otel_identity import patching
from otel_identity.errors import ConfigurationError
from otel_identity.propagation import inbound, server_span
from otel_identity.propagation.asgi import REQUEST_TYPES, Receive, Scope, Send
from otel_identity.propagation.middleware import policy_inside
from otel_identity.propagation.refusing import run_and_refuse
from otel_identity.session import current_binding, rebound
from otel_identity.telemetry.shutdown import flushing

Call = Callable[..., Awaitable[None]]


def install() -> None:
    for module, owner, wrapper in (
        ("starlette.applications", "Starlette", _application),
        ("fastapi.applications", "FastAPI", _application),
        ("opentelemetry.instrumentation.asgi", "OpenTelemetryMiddleware", _instrumentation),
        ("starlette.middleware.exceptions", "ExceptionMiddleware", _innermost),
    ):
        patching.wrap_when_imported(module, owner, "__call__", wrapper)


def _application(call: Call) -> Call:
    async def wrapper(app: Any, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            # Starlette would do this in a moment. We need to see its AuthMiddleware first.
            if app.middleware_stack is None:
                app.middleware_stack = app.build_middleware_stack()
        except ConfigurationError as error:
            if scope["type"] != "lifespan":
                raise
            # An exception here would only tell the server that there is no lifespan support.
            await receive()
            await send({"type": "lifespan.startup.failed", "message": str(error)})
            return
        if scope["type"] in REQUEST_TYPES:
            await _with_caller(call, app, scope, receive, send)
        else:
            await call(app, scope, receive, flushing(send))

    return wrapper


def _instrumentation(call: Call) -> Call:
    once = server_span.one_span_only(call)

    async def wrapper(middleware: Any, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] in REQUEST_TYPES:
            await _with_caller(once, middleware, scope, receive, send)
        else:
            await call(middleware, scope, receive, send)

    return wrapper


async def _with_caller(call: Call, layer: Any, scope: Scope, receive: Receive, send: Send) -> None:
    if inbound.continues(scope, layer):
        await call(layer, scope, receive, send)
    else:
        app = partial(run_and_refuse, partial(call, layer))
        await inbound.enter(layer, app, scope, receive, send, policy_inside(layer))


def _innermost(call: Call) -> Call:
    """Refuse where an HTTPException would be answered, so that CORS and spans see a 401."""

    async def wrapper(middleware: Any, scope: Scope, receive: Receive, send: Send) -> None:
        request = inbound.active(scope)
        if request is None:
            await call(middleware, scope, receive, send)
            return
        # A propagator that was set after ours makes the span's context without the binding.
        with rebound(current_binding() or request.binding):
            await run_and_refuse(partial(call, middleware), scope, receive, send)

    return wrapper
