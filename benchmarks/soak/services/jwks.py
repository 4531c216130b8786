"""Publishes the signer's public keys, from the signer's own key files."""

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from benchmarks.soak.ledger import Ledger
from otel_identity import AuthMiddleware


def make_app() -> ASGIApp:
    ledger = Ledger()

    async def report(scope: Scope, receive: Receive, send: Send) -> None:
        await JSONResponse(ledger.dump())(scope, receive, send)

    publisher = AuthMiddleware(report, require_auth=False, publish_jwks=True)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            ledger.count("fetches", dict(scope["headers"])[b"user-agent"] == b"otel-identity")
            await publisher(scope, receive, send)

    return app
