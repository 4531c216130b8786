"""anyio: when a sync dependency or endpoint binds a user in its thread, the request keeps it."""

import sys
from collections.abc import Awaitable, Callable
from types import FrameType
from typing import Any

from otel_identity.extension import Patch
from otel_identity.extension.declarations import BuiltIn
from otel_identity.inbound.request import OPEN, current_request
from otel_identity.session.outliving import RUNNERS
from otel_identity.session.work import attach_user, bound_user

Call = Callable[..., Awaitable[Any]]

# These run the application's plain functions as steps of the request itself.
_DISPATCHERS = (
    "fastapi.dependencies.utils",
    "fastapi.routing",
    "starlette.endpoints",
    "starlette.routing",
)
_ON_THE_WAY = (__name__, "starlette.concurrency", "fastapi.concurrency", "contextlib")


def _return_user_from_thread(run_sync: Call) -> Call:
    """Pass a user that the thread binds back to the request. The thread's context is a copy."""

    async def wrapper(func: Callable[..., Any], *args: Any, **options: Any) -> Any:
        request = current_request()
        if request is None or request.stage is not OPEN:
            return await run_sync(func, *args, **options)
        before = after = bound_user()

        def run(*args: Any) -> Any:
            nonlocal after
            try:
                return func(*args)
            finally:
                after = bound_user()

        try:
            return await run_sync(run, *args, **options)
        finally:
            # If the application started the thread itself, the user stays in that thread.
            if after is not before and _is_dispatcher(sys._getframe()):
                attach_user(after)

    return wrapper


def _is_dispatcher(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_globals.get("__name__") in _ON_THE_WAY:
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__") in _DISPATCHERS


INTEGRATIONS = [
    BuiltIn(
        "anyio",
        distribution="anyio",
        tested=">=4.16,<4.17",
        patches=[
            Patch("anyio.to_thread:run_sync", _return_user_from_thread, protects="propagation")
        ],
        doctor=None,
        hooks=[RUNNERS.answer("anyio")],
    )
]
