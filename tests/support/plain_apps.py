"""Applications that only call `get_user_id()`, for `opentelemetry-instrument`."""

import asyncio
import logging
import threading
from concurrent.futures import Future

import fastapi
import httpx
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from otel_identity import AuthMiddleware, get_user_id, instrument
from tests.support.deadline import DEADLINE

client = httpx.AsyncClient(timeout=DEADLINE)


async def whoami(request: fastapi.Request):
    await request.body()
    logging.getLogger("app").warning("asked")
    for url in request.query_params.getlist("call"):
        await client.get(url)
    worker = Future()
    threading.Thread(target=lambda: worker.set_result(get_user_id()), daemon=True).start()
    pooled = await asyncio.get_running_loop().run_in_executor(None, get_user_id)
    return JSONResponse([get_user_id(), pooled, worker.result(DEADLINE)])


on_starlette = Starlette(routes=[Route("/{path}", whoami, methods=["POST"])])
# The class from before any instrumentation put a subclass in its place.
_plain = next(kind for kind in Starlette.__mro__ if kind.__module__ == "starlette.applications")
on_bare_starlette = _plain(routes=on_starlette.routes)
on_fastapi = fastapi.FastAPI()
on_fastapi.post("/{path}")(whoami)


async def with_everything(scope, receive, send):
    global _guarded
    if scope["type"] == "lifespan":
        instrument()
        _guarded = AuthMiddleware(on_fastapi, require_auth=False)
    await _guarded(scope, receive, send)
