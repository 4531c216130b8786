"""One request in, with no sockets. Each side has a process of its own, and they take turns."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from wsgiref.util import setup_testing_defaults

from benchmarks.speed import service
from benchmarks.speed.hops import SESSION, TRACEPARENT, USER
from benchmarks.speed.ratios import Comparison, compare
from otel_identity import create_token

_REQUESTS_A_TURN, _TURNS_A_ROUND = 50, 10


def one_request(rounds: int, protocol: str = "asgi") -> Comparison:
    spawn = get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as ours, ProcessPoolExecutor(1, spawn) as stock:
        return compare(
            lambda: ours.submit(serve, "ours", _REQUESTS_A_TURN, protocol).result(120),
            lambda: stock.submit(serve, "stock", _REQUESTS_A_TURN, protocol).result(120),
            rounds * _TURNS_A_ROUND,
        )


def serve(side: str, requests: int, protocol: str = "asgi") -> float:
    """Call one side's last service directly. Returns the seconds for each request."""
    return (_serve_asgi if protocol == "asgi" else _serve_wsgi)(side, requests)


def _serve_asgi(side: str, requests: int) -> float:
    app, headers, run = getattr(service, f"{side}_back"), _headers(side), _runner()
    bodies = []

    async def receive() -> dict[str, object]:
        return {"type": "http.request"}

    async def send(message: dict[str, object]) -> None:
        bodies.append(message.get("body"))

    async def timed() -> float:
        start = time.perf_counter()
        for _ in range(requests):
            scope = {"type": "http", "method": "GET", "path": "/", "headers": list(headers)}
            await app(scope, receive, send)
        return (time.perf_counter() - start) / requests

    seconds = run(timed())
    assert bodies == [None, USER.encode()] * requests
    return seconds


def _serve_wsgi(side: str, requests: int) -> float:
    app, bodies = getattr(service, f"{side}_wsgi"), []
    environ = {f"HTTP_{name.decode().upper()}": value.decode() for name, value in _headers(side)}
    environ["RAW_URI"] = "/"  # as gunicorn sets it
    setup_testing_defaults(environ)
    start = time.perf_counter()
    for _ in range(requests):
        body = app(environ.copy(), lambda status, headers: None)
        bodies.extend(body)
        getattr(body, "close", bool)()
    seconds = (time.perf_counter() - start) / requests
    assert bodies == [USER.encode()] * requests
    return seconds


@cache
def _headers(side: str) -> list[tuple[bytes, bytes]]:
    signed = f"identity.jwt={create_token(USER, SESSION)}"
    baggage = signed if side == "ours" else f"user.id={USER},session.id={SESSION}"
    given = {"host": "back", "traceparent": TRACEPARENT, "baggage": baggage}
    return [(name.encode(), value.encode()) for name, value in given.items()]


@cache
def _runner() -> Callable:
    return asyncio.Runner().run
