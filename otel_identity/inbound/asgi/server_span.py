"""Give each ASGI request exactly one server span, even with other instrumentation active."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from opentelemetry import trace

from otel_identity.inbound.asgi import edge
from otel_identity.inbound.asgi.protocol import App, Message, Receive, Scope, Send
from otel_identity.inbound.asgi.span_attributes import Describer
from otel_identity.inbound.spans.server_span import ServerSpans
from otel_identity.session import runtime


class Traced:
    """Runs `app` inside a server span, unless the request has one already.

    `behind` is the application itself, whose framework may have URLs to exclude.
    """

    def __init__(self, app: App, behind: object) -> None:
        self._app = app
        self._spans = ServerSpans("ASGI", behind, self._inside_stock_span)
        self._spans.stock.tracer = _ServerTracer(self._spans.stock.tracer)
        self._describer = Describer(self._spans.stock)

    def __call__(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        request, spans = edge.Inbound.of(scope), self._spans
        if request is None or _has_span(scope, trace.get_current_span()) or spans.are_suppressed():
            return self._app(scope, receive, send)
        if spans.excluded.lists and spans.excluded.has(self._describer.url_of(scope)):
            edge.prevent_framework_span(scope)
            return self._app(scope, receive, send)
        if scope["type"] == "http":
            return self._in_span(request, scope, receive, send)
        return self._in_stock_span(scope, receive, send)

    async def _in_span(
        self, request: edge.Inbound, scope: Scope, receive: Receive, send: Send
    ) -> None:
        edge.claim_span(scope)
        span = self._spans.start(request, *self._describer.describe(scope, request.caller.by_name))
        last_type, goes_on = "http.response.body", "more_body"

        async def watch(message: Message) -> None:
            nonlocal last_type, goes_on
            if (kind := message["type"]) == "http.response.start":
                headers = message.get("headers") or []
                if added := span.responded(int(message["status"]), headers, _route(scope)):
                    message = {**message, "headers": [*headers, *added]}
                if message.get("trailers"):
                    last_type, goes_on = "http.response.trailers", "more_trailers"
            await send(message)
            if kind == last_type and not message.get(goes_on):
                span.end()

        token = runtime.attach(span.context)
        try:
            await self._app(scope, receive, watch)
        except Exception as error:
            span.failed(error)
            raise
        finally:
            span.finish(_route(scope))
            runtime.detach(token)

    async def _in_stock_span(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Trace a WebSocket with OpenTelemetry's own middleware."""
        from opentelemetry import propagate
        from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware, asgi_getter

        # Beneath an outer middleware's span, OpenTelemetry would not read the caller's baggage.
        token = None
        if trace.get_current_span() is not trace.INVALID_SPAN:
            token = runtime.attach(propagate.extract(dict(scope), getter=asgi_getter))
        # Skip our own wrapper, because this request has already been authenticated.
        call = inspect.unwrap(OpenTelemetryMiddleware.__call__)
        try:
            await call(self._spans.stock, scope, receive, send)
        except ValueError:
            if edge.has_claimed_span(scope):
                raise
            # OpenTelemetry raises on some undecodable headers. Serve the request without a span.
            await self._app(scope, receive, send)
        finally:
            if token is not None:
                runtime.detach(token)

    async def _inside_stock_span(self, scope: Scope, receive: Receive, send: Send) -> None:
        edge.claim_span(scope)
        await self._app(scope, receive, send)


def _route(scope: Scope) -> str | None:
    """Return the route template. It labels metrics, so it must contain no caller-chosen text."""
    route: str | None = getattr(scope.get("route"), "path_format", None)
    if not (route and (prefix := scope.get("root_path"))):
        return route
    if hasattr(scope["route"], "routes"):  # A mount, whose own path is in the prefix.
        route = "/{path}"
    for name, value in scope.get("path_params", {}).items():
        if f"{{{name}}}" not in route:  # The parameter belongs to a mount.
            before, found, after = f"{prefix}/".rpartition(f"/{value}/")
            prefix = f"{before}/{{{name}}}/{after}"[:-1] if found else ""
    return f"{prefix}{route}"


class _ServerTracer:
    """Forces the SERVER kind, as OpenTelemetry makes an internal span beneath an existing one."""

    def __init__(self, tracer: trace.Tracer) -> None:
        self._tracer = tracer

    def start_span(self, **options: Any) -> trace.Span:
        options["kind"] = trace.SpanKind.SERVER
        return self._tracer.start_span(**options)


def _has_span(scope: Scope, span: trace.Span) -> bool:
    request = edge.active(scope)
    return request is not None and (edge.has_claimed_span(scope) or request.has_server_span(span))


def one_span_only(call: Callable[..., Awaitable[None]]) -> Callable[..., Awaitable[None]]:
    """Wrap `OpenTelemetryMiddleware.__call__` so that it never makes a second server span."""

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
