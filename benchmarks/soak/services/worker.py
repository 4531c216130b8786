"""What all workers share: the audit, the report of a hop, and the paths that the run asks."""

import logging
import os
from functools import lru_cache
from typing import Any

import httpx
import jwt
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from benchmarks.soak import audit
from benchmarks.soak.ledger import Ledger
from benchmarks.soak.resident import resident_bytes
from otel_identity import AuthMiddleware, get_session_id, get_user_id, instrument

Hop = dict[str, Any]
logger = logging.getLogger("soak")
_CLIENTS = 3


class Worker:
    def __init__(self) -> None:
        self.name, self.ledger = os.environ["SOAK_NAME"], Ledger()
        instrument(service_name=self.name)
        audit.install(self.ledger, int(os.environ["SOAK_USERS"]))
        limits = httpx.Limits(max_connections=None, keepalive_expiry=None)
        self._backs = [
            httpx.AsyncClient(base_url=url, timeout=60, limits=limits, verify=False)
            for url in os.environ["SOAK_BACKS"].split(",")
            for _ in range(_CLIENTS)
        ]
        self._probe = AuthMiddleware(_whoami, require_auth=False)
        self._connections: set[int] = set()

    def hop(self, number: int, body: str | bytes) -> Hop:
        logger.info("Serving request %d", number)
        return {
            "worker": self.name,
            "number": number,
            "size": len(body),
            "user": get_user_id(),
            "session": get_session_id(),
        }

    async def relay(self, number: int, hold: float, body: str | bytes) -> list[Hop]:
        """Who the caller is here, at the next hop, and here again afterwards."""
        before = self.hop(number, body)
        client = self._backs[number % len(self._backs)]
        response = await client.post(f"/open?number={number}&hold={hold}", content=body)
        return [before, response.raise_for_status().json(), self.hop(number, body)]

    def serving(self, app: ASGIApp) -> ASGIApp:
        async def outermost(scope: Scope, receive: Receive, send: Send) -> None:
            if scope["type"] != "http":
                await app(scope, receive, send)
            elif scope["path"] == "/soak/ledger":
                dump = {**self.ledger.dump(), "resident": resident_bytes()}
                await JSONResponse(dump)(scope, receive, send)
            elif scope["path"] == "/soak/whoami":
                await self._probe(scope, receive, send)
            else:
                self._count(scope)
                await app(scope, receive, send)

        return outermost

    def _count(self, scope: Scope) -> None:
        self.ledger.count("served")
        if (port := scope["client"][1]) not in self._connections:
            self._connections.add(port)
            self.ledger.count("connections")
        _, _, token = dict(scope["headers"]).get(b"baggage", b"").partition(b"identity.jwt=")
        if token:
            self.ledger.count(f"kid {_kid(token.partition(b'.')[0])}")


async def _whoami(scope: Scope, receive: Receive, send: Send) -> None:
    await JSONResponse(get_user_id())(scope, receive, send)


@lru_cache(maxsize=8)
def _kid(header: bytes) -> str:
    return jwt.get_unverified_header(header + b"..")["kid"]
