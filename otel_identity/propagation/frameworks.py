"""Bind each request's caller in applications that have no AuthMiddleware outside them."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from otel_identity import patching
from otel_identity.propagation import inbound, server_span
from otel_identity.propagation.asgi import REQUEST_TYPES, Receive, Scope, Send
from otel_identity.propagation.middleware import policy_inside
from otel_identity.propagation.refusing import run_and_refuse

Call = Callable[..., Awaitable[None]]


def install() -> None:
    patching.wrap_when_imported("starlette.applications", "Starlette", "__call__", _with_caller)
    patching.wrap_when_imported("fastapi.applications", "FastAPI", "__call__", _with_caller)
    patching.wrap_when_imported(
        "opentelemetry.instrumentation.asgi",
        "OpenTelemetryMiddleware",
        "__call__",
        lambda call: _with_caller(server_span.one_span_only(call), otherwise=call),
    )


def _with_caller(call: Call, otherwise: Call | None = None) -> Call:
    async def wrapper(self: Any, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] not in REQUEST_TYPES:
            await (otherwise or call)(self, scope, receive, send)
        elif inbound.active(scope):
            await call(self, scope, receive, send)
        else:
            app = partial(run_and_refuse, partial(call, self))
            await inbound.enter(app, scope, receive, send, policy_inside(self))

    return wrapper
