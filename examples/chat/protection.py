"""The outermost middleware: what a page on the open web needs, whoever is calling."""

from starlette.datastructures import Headers, MutableHeaders, QueryParams
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

SAFE_METHODS = ("GET", "HEAD")
_PRIVATE_QUERY = "chat.private_query"
_RESPONSE_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "cache-control": "no-store",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
}


class Protection:
    def __init__(self, app: ASGIApp, origin: str) -> None:
        self.app = app
        self._origin = origin

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
            return
        _hide_query(scope)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        app = self.app
        if self._is_forged(scope):
            error = {"error": "wrong_origin", "message": f"Open the chat at {self._origin}."}
            app = JSONResponse(error, 403)
        await app(scope, receive, send_with_headers)

    def _is_forged(self, scope: Scope) -> bool:
        # Browsers name the calling page's origin in every POST and WebSocket, and no page can
        # change it. SameSite alone would let in other ports and subdomains.
        if scope.get("method") in SAFE_METHODS:
            return False
        return Headers(scope=scope).get("origin") != self._origin


def private_query(request: Request) -> QueryParams:
    """The query string of a request under /auth/."""
    return QueryParams(request.scope[_PRIVATE_QUERY])


def _hide_query(scope: Scope) -> None:
    """Keep the callback's `code` and `state` out of the server span and the access log."""
    if scope["path"].startswith("/auth/"):
        # In place, not in a copy: uvicorn writes its access log from this very dict.
        scope[_PRIVATE_QUERY] = QueryParams(scope["query_string"])
        scope["query_string"] = b""
