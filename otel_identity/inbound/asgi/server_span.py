"""Exactly one server span for a request, whoever else would like to make one."""

import inspect
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from opentelemetry import trace
from opentelemetry.util.http import (
    OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SANITIZE_FIELDS,
    get_custom_headers,
    get_excluded_urls,
)

from otel_identity.inbound.asgi import edge
from otel_identity.inbound.asgi.protocol import App, Message, Receive, Scope, Send
from otel_identity.session import runtime
from otel_identity.tokens import credential_headers


class ServerSpan:
    """Runs `app` inside a server span, unless the request has one already."""

    def __init__(self, app: App) -> None:
        # Imported late: they import `propagate`, which imports us when OTEL_PROPAGATORS names us.
        from opentelemetry import propagate
        from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware, asgi_getter

        self._app = app
        hidden = get_custom_headers(OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SANITIZE_FIELDS)
        stock = OpenTelemetryMiddleware(
            self._inside_span,
            excluded_urls=get_excluded_urls("ASGI"),
            exclude_spans=["receive", "send"],
            http_capture_headers_sanitize_fields=[*hidden, *credential_headers.names],
        )
        stock.tracer = _ServerTracer(stock.tracer)
        # Beneath our own wrapper, which would only find that this request has been judged.
        self._traced = partial(inspect.unwrap(OpenTelemetryMiddleware.__call__), stock)
        self._extract: Callable[[Any], Any] = partial(propagate.extract, getter=asgi_getter)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        span = trace.get_current_span()
        if _has_span(scope, span):
            await self._app(scope, receive, send)
            return
        # Beneath an outer middleware's span, OpenTelemetry would not read the caller's baggage.
        token = None if span is trace.INVALID_SPAN else runtime.attach(self._extract(scope))
        try:
            await self._traced(scope, receive, send)
        except ValueError:
            if edge.has_claimed_span(scope):
                raise
            # OpenTelemetry raises on some undecodable headers. That costs the span only.
            await self._app(scope, receive, send)
        finally:
            if token is not None:
                runtime.restore(token)

    async def _inside_span(self, scope: Scope, receive: Receive, send: Send) -> None:
        edge.claim_span(scope)
        span = trace.get_current_span()

        async def name_by_route(message: Message) -> None:
            if message["type"] == "http.response.start" and span.is_recording():
                if route := getattr(scope.get("route"), "path_format", None):
                    route = scope.get("root_path", "") + route
                    span.update_name(f"{scope['method']} {route}")
                    span.set_attribute("http.route", route)
            await send(message)

        await self._app(scope, receive, name_by_route)


class _ServerTracer:
    """OpenTelemetry makes an internal span wherever there is a span already."""

    def __init__(self, tracer: trace.Tracer) -> None:
        self._tracer = tracer

    def start_span(self, **options: Any) -> trace.Span:
        options["kind"] = trace.SpanKind.SERVER
        return self._tracer.start_span(**options)


def _has_span(scope: Scope, span: trace.Span) -> bool:
    request = edge.active(scope)
    return request is not None and (edge.has_claimed_span(scope) or request.has_server_span(span))


def one_span_only(call: Callable[..., Awaitable[None]]) -> Callable[..., Awaitable[None]]:
    """For `OpenTelemetryMiddleware.__call__`, which the framework instrumentations all use."""

    async def wrapper(self: Any, scope: Scope, receive: Receive, send: Send) -> None:
        span = trace.get_current_span()
        if _has_span(scope, span):
            if self.server_request_hook is not None:
                self.server_request_hook(span, scope)
            await self.app(scope, receive, send)
        else:
            edge.claim_span(scope)
            await call(self, scope, receive, send)

    return wrapper
