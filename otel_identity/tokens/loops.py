"""Detect the running event loop, and wait on it for a fetch that runs in another thread."""

import asyncio
import contextvars
import inspect
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from otel_identity.hooks import Hook

T = TypeVar("T")
Wait = Callable[[Future[Any]], Awaitable[object]]

# For each non-asyncio loop, a function that returns its `Wait`, or None if it is not running.
OTHER_LOOPS = Hook[Callable[[], Wait | None]]()


def running() -> Wait | None:
    """Return the function that waits on this thread's event loop, or None if there is no loop."""
    # Check other loops first, because one may run as a guest on asyncio's loop.
    if wait := next(filter(None, (ask() for ask in OTHER_LOOPS)), None):
        return wait
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return None
    return asyncio.wrap_future


async def wait_for(fetch: Future[Any]) -> None:
    if wait := running():
        await wait(fetch)
    else:
        fetch.result()


def in_thread(work: Callable[[], T]) -> Future[T]:
    """Run `work` in a thread, in a copy of this context. Cancelling a waiter does not cancel it."""
    future, variables = Future[T](), contextvars.copy_context()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(variables.run(work))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="otel-identity-call", daemon=True).start()
    return future


async def call(function: Callable[[], Any]) -> Any:
    """Call one of the application's functions, sync or async, without blocking the event loop."""
    future = in_thread(function)
    with suppress(Exception):  # Only some loops raise here; `result()` always does.
        await wait_for(future)
    result = future.result()
    return await result if inspect.isawaitable(result) else result
