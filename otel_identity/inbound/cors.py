"""Get the CORS headers for a rejected request from the application, without running a route.

A browser sends no credentials in a preflight, and hides a 401 that lacks CORS headers. Our
middleware is outside the application, whose CORS layer would otherwise never see either.
"""

import copy
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

from otel_identity import notices
from otel_identity.hooks import Hook
from otel_identity.inbound import apps

# A hook gets one layer of the application, and a copy of the ASGI scope or WSGI environ. If the
# layer is from the hook's library, the hook returns the status and headers that CORS would give
# when the route answers 401. Otherwise it returns None. For ASGI, it may return an awaitable.
Response = tuple[int, Iterable[tuple[str, str]]]
CorsHook = Callable[[Any, dict[str, Any]], Response | Awaitable[Response | None] | None]
CORS_HOOKS = Hook[CorsHook]()

REJECTED = 401
# The application that a WSGI request has entered. A closure can hide it from `apps.layers`.
ENTERED_KEY = "otel_identity.application"


class CorsAnswer(NamedTuple):
    headers: list[tuple[str, str]]
    preflight_status: int | None = None  # set if the CORS layer answered the request itself


NO_ANSWER = CorsAnswer([])


def is_asgi(request: dict[str, Any]) -> bool:
    return "REQUEST_METHOD" not in request


async def ask_asgi(app: Any, scope: Any) -> CorsAnswer:
    try:
        return _answer(await response_of(app, dict(scope)))
    except Exception as error:
        return _failed(error)


def ask_wsgi(app: Any, environ: dict[str, Any]) -> CorsAnswer:
    try:
        for layer in (*apps.layers(app), environ.get(ENTERED_KEY)):
            for ask in CORS_HOOKS:
                if isinstance(response := ask(layer, dict(environ)), tuple):
                    return _answer(response)
    except Exception as error:
        return _failed(error)
    return NO_ANSWER


async def response_of(app: Any, scope: dict[str, Any]) -> Response:
    """Return the response of the first layer of this ASGI application that handles CORS."""
    for layer in apps.layers(app):
        for ask in CORS_HOOKS:
            asked = ask(layer, scope)
            if response := await asked if isinstance(asked, Awaitable) else asked:
                return response
        if hasattr(layer, "app") and any("cors" in k.__name__.lower() for k in type(layer).__mro__):
            return await _ask_middleware(layer, scope)
    return REJECTED, []


def _answer(response: Response) -> CorsAnswer:
    status, headers = response
    kept = [(n, v) for n, v in headers if n.lower().startswith(("access-control-", "vary"))]
    # Use 200 for any success, because we send a body and a 204 must not have one.
    return CorsAnswer(kept, None if status == REJECTED else 200 if status < 300 else status)


def _failed(error: Exception) -> CorsAnswer:
    notices.warn(
        "cors",
        "A refusal has no CORS headers: the CORS layer or hook raised %s.",
        type(error).__name__,
    )
    return NO_ANSWER


async def _ask_middleware(layer: Any, scope: dict[str, Any]) -> Response:
    sent: list[Any] = []

    async def refuse(_scope: Any, _receive: Any, send: Any) -> None:
        await send({"type": "http.response.start", "status": REJECTED, "headers": []})
        await send({"type": "http.response.body", "body": b""})

    async def receive() -> dict[str, Any]:
        return {"type": "http.disconnect"}

    async def keep(message: Any) -> None:
        sent.append(message)

    alone = copy.copy(layer)
    alone.app = refuse
    await alone(scope, receive, keep)
    headers = [(n.decode("latin-1"), v.decode("latin-1")) for n, v in sent[0]["headers"]]
    return sent[0]["status"], headers
