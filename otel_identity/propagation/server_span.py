"""Exactly one server span for a request, whoever else would like to make one."""

from collections.abc import Awaitable, Callable
from typing import Any

from opentelemetry import trace
from opentelemetry.util.http import (
    OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SANITIZE_FIELDS,
    get_custom_headers,
    get_excluded_urls,
)

from otel_identity.propagation import inbound
from otel_identity.propagation.asgi import App, Message, Receive, Scope, Send

_REACHED = "otel_identity.reached_app"


class ServerSpan:
    """Runs `app` inside a server span, unless the request has one already."""

    def __init__(self, app: App) -> None:
        # Imported late: it imports `propagate`, which imports us when OTEL_PROPAGATORS names us.
        from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware

        self._app = app
        hidden = get_custom_headers(OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SANITIZE_FIELDS)
        self._traced = OpenTelemetryMiddleware(
            self._inside_span,
            excluded_urls=get_excluded_urls("ASGI"),
            exclude_spans=["receive", "send"],
            http_capture_headers_sanitize_fields=[*hidden, "authorization"],
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if has_span(scope):
            await self._app(scope, receive, send)
            return
        try:
            await self._traced(scope, receive, send)
        except ValueError:
            if _REACHED in scope:
                raise
            # OpenTelemetry raises on some undecodable headers. That costs the span only.
            await self._app(scope, receive, send)

    async def _inside_span(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope[_REACHED] = True
        claim(scope)
        span = trace.get_current_span()

        async def name_by_route(message: Message) -> None:
            if message["type"] == "http.response.start" and span.is_recording():
                if route := getattr(scope.get("route"), "path_format", None):
                    route = scope.get("root_path", "") + route
                    span.update_name(f"{scope['method']} {route}")
                    span.set_attribute("http.route", route)
            await send(message)

        await self._app(scope, receive, name_by_route)


def has_span(scope: Scope) -> bool:
    # The context was emptied at the request's edge, so a span in it now is this request's.
    request = inbound.active(scope)
    return request is not None and (
        request.traced or trace.get_current_span() is not trace.INVALID_SPAN
    )


def claim(scope: Scope) -> None:
    """Tell the layers further in that the server span is taken care of."""
    if request := inbound.active(scope):
        request.traced = True
    # FastAPI and Starlette each make a span of their own unless they find their key.
    scope.setdefault("fastapi.telemetry", None)
    scope.setdefault("starlette.opentelemetry", True)


def one_span_only(call: Callable[..., Awaitable[None]]) -> Callable[..., Awaitable[None]]:
    """For `OpenTelemetryMiddleware.__call__`, which the framework instrumentations all use."""

    async def wrapper(self: Any, scope: Scope, receive: Receive, send: Send) -> None:
        if has_span(scope):
            if self.server_request_hook is not None:
                self.server_request_hook(trace.get_current_span(), scope)
            await self.app(scope, receive, send)
        else:
            claim(scope)
            await call(self, scope, receive, send)

    return wrapper
