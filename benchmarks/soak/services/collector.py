"""A small OTLP/HTTP receiver, which searches the exported bytes for tokens."""

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from benchmarks.soak.ledger import Ledger


def make_app() -> ASGIApp:
    ledger = Ledger()

    async def receive(request: Request) -> Response:
        body = await request.body()
        ledger.search("an export", body.decode("latin-1"))
        for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
            ledger.count("spans collected", sum(len(each.spans) for each in resource.scope_spans))
        return Response(media_type="application/x-protobuf")

    async def report(request: Request) -> Response:
        return JSONResponse(ledger.dump())

    routes = [Route("/v1/traces", receive, methods=["POST"]), Route("/soak/ledger", report)]
    return Starlette(routes=routes)
