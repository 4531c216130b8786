"""The first hop of the MCP route: a FastMCP tool, over Streamable HTTP."""

import json

from fastmcp import FastMCP
from starlette.types import ASGIApp

from benchmarks.soak.services.onward import by_httpx
from benchmarks.soak.services.worker import Worker
from otel_identity import AuthMiddleware
from otel_identity.integrations.fastmcp import AuthSessionMiddleware


def make_app() -> ASGIApp:
    worker = Worker()
    onward = worker.relaying(by_httpx())
    server = FastMCP("soak", middleware=[AuthSessionMiddleware(require_auth=False)])

    @server.tool(output_schema=None)
    async def relay(number: int, hold: float, body: str) -> str:
        return json.dumps(await onward(number, hold, body))

    return worker.serving(AuthMiddleware(server.http_app(), require_auth=False))
