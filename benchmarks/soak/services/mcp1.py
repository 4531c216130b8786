"""A tool on a stateful `mcp` 1.x server, whose handlers all descend from its `initialize`."""

import json

from mcp.server.fastmcp import FastMCP
from starlette.types import ASGIApp

from benchmarks.soak.services.onward import by_httpx
from benchmarks.soak.services.worker import Relay, Worker
from otel_identity import AuthMiddleware


def make_server(onward: Relay) -> FastMCP:
    server = FastMCP("soak", stateless_http=False)

    @server.tool(structured_output=False)
    async def relay(number: int, hold: float, body: str) -> str:
        return json.dumps(await onward(number, hold, body))

    return server


def make_app() -> ASGIApp:
    worker = Worker()
    server = make_server(worker.relaying(by_httpx()))
    return worker.serving(AuthMiddleware(server.streamable_http_app(), require_auth=False))
