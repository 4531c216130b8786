"""Every kind of server that knows its caller. A new adapter adds a row to SERVERS.

A row takes a plain function. It serves that function's JSON at `POST /run`, turns nobody away
unless the function does, and yields its URL.
"""

import json
import threading
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastapi
import flask
import litestar
from aiohttp import web
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
from opentelemetry.util.http import parse_excluded_urls
from starlette.applications import Starlette
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from otel_identity import (
    AuthMiddleware,
    AuthRequiredError,
    InsufficientScopeError,
    WSGIAuthMiddleware,
    caller_from,
)
from tests.support import django_site
from tests.support.peers import stock
from tests.support.servers import running, running_aiohttp, running_wsgi


def on_starlette(handler):
    async def endpoint(request):
        await request.body()
        return JSONResponse(handler())

    return Starlette(routes=[Route("/run", endpoint, methods=["POST"])])


def on_fastapi(handler):
    app = fastapi.FastAPI()

    @app.post("/run")
    def in_a_thread(body: bytes = fastapi.Body(b"")):
        return handler()

    return app


def on_bare_asgi(handler):
    async def app(scope, receive, send):
        if scope["type"] == "http":
            await Request(scope, receive).body()
            await JSONResponse(handler())(scope, receive, send)

    return app


def added(app):
    app.add_middleware(AuthMiddleware, require_auth=False)
    app.add_middleware(BaseHTTPMiddleware, dispatch=lambda request, call_next: call_next(request))
    return app


def wrapped(app):
    return AuthMiddleware(app, require_auth=False)


PLACEMENTS = {
    "absent": lambda app: app,
    "added": added,
    "wrapped": wrapped,
    "twice": lambda app: wrapped(added(app)),
    "inside-contrib": lambda app: OpenTelemetryMiddleware(
        wrapped(app), excluded_urls=parse_excluded_urls("skipped")
    ),
}


def asgi(make_app, place, handler):
    return running(place(make_app(handler)))


@contextmanager
def by_hand(handler):
    """One thread, and so one context, serves all of a connection's requests."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            try:
                with caller_from(self.headers, require_auth=False):
                    status, body = 200, json.dumps(handler()).encode()
            except (AuthRequiredError, InsufficientScopeError) as refusal:
                status, body = 401 if isinstance(refusal, AuthRequiredError) else 403, b"{}"
            self.send_response(status)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def on_flask(handler):
    app = flask.Flask("app")
    app.post("/run")(lambda: flask.jsonify(handler()))
    return app


def on_bare_wsgi(handler):
    def app(environ, start_response):
        body = json.dumps(handler()).encode()
        start_response("200 OK", [])
        yield body

    return app


def on_litestar(handler):
    @litestar.post("/run", status_code=200)
    async def run(request: litestar.Request) -> bytes:
        await request.body()
        return json.dumps(handler()).encode()

    return litestar.Litestar([run], logging_config=None)


def on_django(make_application, handler):
    django_site.serve({"run": lambda request: JsonResponse(handler(), safe=False)})
    return make_application()


def on_aiohttp(handler):
    async def run(request):
        await request.read()
        return web.json_response(handler())

    app = web.Application()
    app.router.add_post("/run", run)
    return running_aiohttp(app)


def wsgi_wrapped(app):
    return WSGIAuthMiddleware(app, require_auth=False)


def wsgi_inside(app):
    app.wsgi_app = wsgi_wrapped(app.wsgi_app)
    return app


def wsgi(make_app, place, handler):
    return running_wsgi(place(make_app(handler)))


SERVERS = {
    **{
        f"{name}/{place}": partial(wsgi, make_app, put_in_place)
        for name, make_app in {
            "flask": on_flask,
            "django": partial(on_django, get_wsgi_application),
        }.items()
        for place, put_in_place in {"absent": PLACEMENTS["absent"], "wrapped": wsgi_wrapped}.items()
    },
    "flask/inside": partial(wsgi, on_flask, wsgi_inside),
    "wsgi/wrapped": partial(wsgi, on_bare_wsgi, wsgi_wrapped),
    "wsgi/contrib": partial(
        wsgi, on_bare_wsgi, lambda app: stock("wsgi").OpenTelemetryMiddleware(app)
    ),
    **{
        f"{name}/{place}": partial(asgi, make_app, PLACEMENTS[place])
        for name, make_app in {
            "litestar": on_litestar,
            "django-asgi": partial(on_django, get_asgi_application),
        }.items()
        for place in ("absent", "wrapped")
    },
    **{
        f"{name}/{place}": partial(asgi, make_app, PLACEMENTS[place])
        for name, make_app in {"starlette": on_starlette, "fastapi": on_fastapi}.items()
        for place in ("absent", "added", "wrapped")
    },
    "asgi/wrapped": partial(asgi, on_bare_asgi, wrapped),
    "asgi/contrib": partial(asgi, on_bare_asgi, OpenTelemetryMiddleware),
    "aiohttp": on_aiohttp,
    "caller_from": by_hand,
}
