"""One service of the chain, with us or with stock OpenTelemetry only. The spans are the same."""

import os
from collections.abc import Callable

import httpx
from opentelemetry import baggage, trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.routing import Route


class _Discard(SpanExporter):
    """A real exporter would add the same cost to both sides, and so flatter the ratio."""

    def export(self, spans: object) -> SpanExportResult:
        return SpanExportResult.SUCCESS


def _make(side: str, place: str) -> object:
    provider = TracerProvider()
    provider.add_span_processor(BatchSpanProcessor(_Discard()))
    trace.set_tracer_provider(provider)
    client = httpx.AsyncClient()

    async def handle(_request: Request) -> PlainTextResponse:
        if place == "front":
            return PlainTextResponse(
                (await client.get(os.environ[f"DEMO_{side.upper()}_BACK_URL"])).text
            )
        return PlainTextResponse(user())

    def wsgi_app(_environ: object, start_response: Callable) -> list[bytes]:
        start_response("200 OK", [("Content-Type", "text/plain"), ("Content-Length", "36")])
        return [user().encode()]

    app = Starlette(routes=[Route("/", handle)])
    if side == "ours":
        from otel_identity import AuthMiddleware, WSGIAuthMiddleware, get_user_id, instrument

        user = get_user_id
        instrument()
        return WSGIAuthMiddleware(wsgi_app) if place == "wsgi" else AuthMiddleware(app)

    from opentelemetry.instrumentation import wsgi
    from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
    from opentelemetry.instrumentation.httpx import HTTPXClientInstrumentor
    from opentelemetry.processor.baggage import ALLOW_ALL_BAGGAGE_KEYS, BaggageSpanProcessor

    def user() -> object:
        return baggage.get_baggage("user.id")

    if side == "stock":
        provider.add_span_processor(BaggageSpanProcessor(ALLOW_ALL_BAGGAGE_KEYS))
    HTTPXClientInstrumentor().instrument()
    if place == "wsgi":
        return wsgi.OpenTelemetryMiddleware(wsgi_app)
    return OpenTelemetryMiddleware(app, exclude_spans=["receive", "send"])


def __getattr__(name: str) -> object:
    """`<side>_front`, `_back` or `_wsgi`, made on demand: each changes its whole process."""
    side, _, place = name.partition("_")
    if place not in ("front", "back", "wsgi"):
        raise AttributeError(name)
    globals()[name] = _make(side, place)
    return globals()[name]
