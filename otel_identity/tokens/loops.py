"""Which event loop runs this code, and how to wait there for a fetch in another thread."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future

from otel_identity.hooks import Hook

Wait = Callable[[Future[None]], Awaitable[None]]

# For each loop but asyncio's: a function that gives its way to wait, or None off that loop.
OTHER_LOOPS = Hook[Callable[[], Wait | None]]()


def running() -> Wait | None:
    """How to wait on this thread's event loop, or None if it has none."""
    # First, because such a loop may run as a guest on asyncio's.
    if wait := next(filter(None, (ask() for ask in OTHER_LOOPS)), None):
        return wait
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return None
    return asyncio.wrap_future


async def wait_for(fetch: Future[None]) -> None:
    if wait := running():
        await wait(fetch)
    else:
        fetch.result()
