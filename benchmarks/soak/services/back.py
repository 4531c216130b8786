"""The last hop of every route. It needs no user, so that a lost one shows in the reply."""

import asyncio

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from benchmarks.soak.plants import Planted
from benchmarks.soak.services.worker import Worker
from otel_identity import AuthMiddleware


def make_app() -> ASGIApp:
    worker = Worker()

    async def answer(request: Request) -> Response:
        body = await request.body()
        await asyncio.sleep(float(request.query_params["hold"]))
        return JSONResponse([worker.hop(int(request.query_params["number"]), body)])

    routes = [Route("/open", answer, methods=["POST"])]
    app: ASGIApp = AuthMiddleware(Starlette(routes=routes), require_auth=False)
    if worker.plants:
        app = Planted(app, worker.plants)
    return worker.serving(app)
