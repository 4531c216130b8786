"""A hop that calls the next with httpx."""

from starlette.types import ASGIApp

from benchmarks.soak.services.front import front
from benchmarks.soak.services.onward import by_httpx
from benchmarks.soak.services.worker import Worker


def make_app() -> ASGIApp:
    worker, onward = Worker(), by_httpx()
    return front(worker, lambda _: onward)
