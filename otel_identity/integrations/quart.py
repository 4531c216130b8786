"""Quart: bind each request's caller, keep a user that a hook binds, and answer refusals."""

import functools
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from otel_identity.extension import Integration, Patch
from otel_identity.extension.declarations import Advice
from otel_identity.inbound import cors
from otel_identity.inbound.asgi.frameworks import wrap_application
from otel_identity.inbound.request import OPEN, SENT, current_request
from otel_identity.inbound.views import adopt_bound_user
from otel_identity.integrations._lookup import is_instance
from otel_identity.session.work import attach_user, bound_user
from otel_identity.wire import refusals
from otel_identity.wire.failed_calls import as_refusal

Call = Callable[..., Awaitable[Any]]

_POLICY_VIOLATION = 1008


def _adopt_bound_user(dispatch: Call) -> Call:
    adopting = adopt_bound_user(dispatch)

    async def wrapper(*args: Any, **kwargs: Any) -> Any:
        return await adopting(*args, **kwargs)

    return wrapper


def _return_user_from_thread(sync_to_async: Callable[..., Call]) -> Callable[..., Call]:
    """Copy the user that a sync hook or view bound in its thread back to the request."""

    def wrapper(app: Any, func: Callable[..., Any]) -> Call:
        plain = sync_to_async(app, func)

        @functools.wraps(plain)
        async def call(*args: Any, **kwargs: Any) -> Any:
            request = current_request()
            if request is None or request.stage is not OPEN:
                return await plain(*args, **kwargs)
            before = after = bound_user()

            def run() -> Any:
                nonlocal after
                try:
                    return func(*args, **kwargs)
                finally:
                    after = bound_user()

            try:
                return await sync_to_async(app, run)()
            finally:
                if after is not before:
                    attach_user(after)

        return call

    return wrapper


def _answer_refusals(handle: Call) -> Call:
    async def wrapper(app: Any, error: Exception) -> Any:
        request = current_request()
        if request is None or (refusal := as_refusal(error)) is None:
            return await handle(app, error)
        try:
            result = await handle(app, error)
        except Exception as raised:
            if raised is not error:
                raise
        else:
            # A handler of the application's own has answered. For a WebSocket it may return None.
            response = None if result is None else await app.make_response(result)
            if response is None or response.status_code != 500:
                return response
        quart = sys.modules["quart"]
        if request.stage >= SENT and quart.has_websocket_context():
            with suppress(RuntimeError):  # The application has closed it already.
                await quart.websocket.close(_POLICY_VIOLATION, refusals.to_close_reason(refusal))
        status, body, challenge = request.denial(refusal)
        return body, status, {"www-authenticate": challenge}

    return wrapper


async def _ask_hooks(app: Any, scope: dict[str, Any]) -> cors.Response | None:
    """Quart-CORS and hand-written CORS are both `after_request` functions."""
    request = app.asgi_http_class(app, scope)._create_request_from_scope(None)
    request.body.set_complete()  # A hook that reads the body would wait for it.
    is_preflight = (
        request.method == "OPTIONS" and "access-control-request-method" in request.headers
    )
    response = app.response_class("", status=200 if is_preflight else cors.REJECTED)
    # No `before_request` function has run, so a hook or a teardown that counts on one raises.
    errors: list[Exception] = []
    try:
        async with app.request_context(request):
            for name in (*request.blueprints, None):
                for hook in reversed(app.after_request_funcs.get(name, ())):
                    try:
                        response = await app.ensure_async(hook)(response) or response
                    except Exception as error:
                        errors.append(error)
    except Exception as error:
        errors.append(error)
    allows = "access-control-allow-origin" in response.headers
    if not allows and "asgi_app" in vars(app):
        return None  # A CORS middleware may be there.
    if errors and not allows:
        raise errors[0]
    return 200 if allows and is_preflight else cors.REJECTED, response.headers.items()


def _ask_cors(app: Any, scope: dict[str, Any]) -> Awaitable[cors.Response | None] | None:
    is_quart = scope.get("type") == "http" and is_instance(app, "quart.app", "Quart")
    return _ask_hooks(app, scope) if is_quart else None


_APP = "quart.app:Quart"

INTEGRATIONS = [
    Integration(
        "quart",
        distribution="quart",
        tested=">=0.22,<0.23",
        patches=[
            Patch(f"{_APP}.__call__", wrap_application, protects="security"),
            Patch(f"{_APP}.dispatch_request", _adopt_bound_user, protects="propagation"),
            Patch(f"{_APP}.sync_to_async", _return_user_from_thread, protects="propagation"),
            Patch(f"{_APP}.handle_user_exception", _answer_refusals, protects="propagation"),
        ],
        cors=_ask_cors,
        doctor=Advice("server"),
    )
]
