"""The first hop of the HTTP route. `/open` admits nobody, and `/guarded` does not."""

import asyncio

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from benchmarks.soak.services.worker import Worker
from otel_identity import AuthMiddleware


def make_app() -> ASGIApp:
    worker = Worker()

    async def relay(request: Request) -> Response:
        number, hold = int(request.query_params["number"]), float(request.query_params["hold"])
        body = await request.body()
        if not hold:
            return JSONResponse(await worker.relay(number, hold, body))
        # A caller that hangs up cancels the second hop too, on a client that others are using.
        work = asyncio.create_task(worker.relay(number, hold, body))
        hung_up = asyncio.create_task(request.receive())
        await asyncio.wait([work, hung_up], return_when=asyncio.FIRST_COMPLETED)
        hung_up.cancel()
        if work.cancel():
            worker.ledger.count("second hops cancelled")
            return Response(status_code=499)
        return JSONResponse(work.result())

    routes = [Route(path, relay, methods=["POST"]) for path in ("/open", "/guarded")]
    return worker.serving(AuthMiddleware(Starlette(routes=routes), exempt_paths=["/open"]))
