"""Real servers on free loopback ports."""

import asyncio
import contextvars
import io
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager
from wsgiref import simple_server

import uvicorn
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from otel_identity import get_session_id, get_user_id
from tests.support.deadline import DEADLINE


def wait_for(condition, timeout=DEADLINE):
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        assert waited < timeout, "the condition never held"
        time.sleep(min(0.002 + waited / 20, 0.1))  # A long wait leaves the cores to the others.
    return result


async def eventually(condition, timeout=DEADLINE):
    return await asyncio.to_thread(wait_for, condition, timeout)


def listener(port=0):
    sock = socket.socket(proto=socket.IPPROTO_TCP)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("127.0.0.1", port))
    sock.listen(512)
    return sock


def free_port():
    """For a minute, the system gives this port to nobody else. A server can still ask for it."""
    with listener() as sock, socket.create_connection(sock.getsockname()) as caller:
        sock.accept()[0].close()  # The side that closes first is left in TIME_WAIT.
        caller.recv(1)
        return sock.getsockname()[1]


class _Server(uvicorn.Server):
    """Stops when told to. Uvicorn's own looks ten times a second, and most tests are shorter."""

    async def main_loop(self):
        ticking = asyncio.create_task(super().main_loop())
        await asyncio.wrap_future(self.stop)
        self.should_exit = True
        ticking.cancel()
        # asyncio leaks a connection that it has accepted if the server closes before it is set up.
        for server in self.servers:
            asyncio.get_running_loop().remove_reader(server.sockets[0])
        for _ in range(3):
            await asyncio.sleep(0)


@contextmanager
def running(app, port=0, stop=None, **options):
    """Servers that share a `stop`, a Future, shut down side by side once the first one does."""
    options = {"log_config": None, "loop": "asyncio", "timeout_graceful_shutdown": 2, **options}
    server = _Server(uvicorn.Config(app, timeout_keep_alive=120, **options))
    server.stop = stop or Future()
    with listener(port) as sock:
        url = f"http://127.0.0.1:{sock.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([sock],), daemon=True)
        contextvars.Context().run(thread.start)
        try:
            wait_for(lambda: server.started or not thread.is_alive())
            assert server.started
            yield url
        finally:
            if not server.stop.done():
                server.stop.set_result(None)
            thread.join(DEADLINE)


@contextmanager
def running_wsgi(app):
    """One thread, and so one context, serves every request, as in gunicorn's sync worker."""

    def reading_the_body(environ, start_response):
        environ["wsgi.input"] = io.BytesIO(
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        )
        return app(environ, start_response)

    class Server(simple_server.WSGIServer):
        request_queue_size = 128

    class Handler(simple_server.WSGIRequestHandler):
        def log_message(self, *args):
            pass

    with simple_server.make_server("127.0.0.1", 0, reading_the_body, Server, Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def running_in_a_loop(serving):
    """`serving(sock)` is an async context manager. It gets a thread and an event loop."""
    started, stop = Future(), Future()

    async def main(sock):
        try:
            async with serving(sock):
                started.set_result(None)
                await asyncio.wrap_future(stop)
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    with listener() as sock:
        url = f"http://127.0.0.1:{sock.getsockname()[1]}"
        thread = threading.Thread(target=asyncio.run, args=(main(sock),), daemon=True)
        contextvars.Context().run(thread.start)
        try:
            started.result(DEADLINE)
            yield url
        finally:
            stop.set_result(None)
            thread.join(DEADLINE)


def running_aiohttp(app):
    from aiohttp import web  # Most sets of `make stacks` lack it.

    @asynccontextmanager
    async def serving(sock):
        runner = web.AppRunner(app, shutdown_timeout=2)
        await runner.setup()
        try:
            await web.SockSite(runner, sock).start()
            yield
        finally:
            await runner.cleanup()

    return running_in_a_loop(serving)


def address(url):
    return url.split("/")[2]


def app_with(**handlers):
    """A Starlette app: `/` says who is calling, and each keyword is one more route."""

    async def whoami(request):
        await request.body()
        return JSONResponse({"user": get_user_id(), "session": get_session_id()})

    routes = [Route(f"/{name}", each, methods=["GET", "POST"]) for name, each in handlers.items()]
    return Starlette(routes=[*routes, Route("/{path:path}", whoami, methods=["GET", "POST"])])


class Recorder:
    """A host that does not run this library. It keeps each request as it came off the wire."""

    def __init__(self, status=200, headers=None):
        self.requests, self.bodies = [], []
        self.status, self.headers = status, headers or {}

    async def __call__(self, scope, receive, send):
        if scope["type"] != "http":
            return
        body, more = b"", True
        while more:
            message = await receive()
            body, more = body + message.get("body", b""), message.get("more_body")
        self.bodies.append(body.decode("latin-1"))
        self.requests.append({name.decode(): value.decode() for name, value in scope["headers"]})
        await JSONResponse({}, self.status, self.headers)(scope, receive, send)

    @property
    def last(self):
        return self.requests[-1]
