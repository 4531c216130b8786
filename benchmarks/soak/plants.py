"""Deliberate bugs, to show that the checks can fail: `--plant wrong-user`."""

import logging
from collections.abc import Collection

from opentelemetry import trace
from starlette.types import ASGIApp, Receive, Scope, Send

PLANTS = ("wrong-user", "lost-user", "leaked-token")
_EVERY = 20


class Planted:
    """Sits outside AuthMiddleware, and spoils some of the requests that have a token."""

    def __init__(self, app: ASGIApp, plants: Collection[str]) -> None:
        self._app, self._plants = app, plants
        self._seen = 0
        self._first: bytes | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope.get("headers", ()))
        if baggage := headers.get(b"baggage"):
            self._first = self._first or baggage
            self._seen += 1
            turn = self._seen % _EVERY
            if turn < len(PLANTS) and PLANTS[turn] in self._plants:
                self._spoil(PLANTS[turn], headers)
                scope["headers"] = list(headers.items())
        await self._app(scope, receive, send)

    def _spoil(self, plant: str, headers: dict[bytes, bytes]) -> None:
        if plant == "wrong-user":
            headers[b"baggage"] = self._first
        elif plant == "lost-user":
            del headers[b"baggage"]
        else:
            baggage = headers[b"baggage"].decode()
            logging.getLogger("planted").info("Received %s", baggage)
            trace.get_tracer("planted").start_span("planted", attributes={"got": baggage}).end()
