"""Export the last spans when a server stops.

uvicorn ends by raising its SIGTERM again, so the SDK's `atexit` hook never runs.
"""

from collections.abc import Awaitable, Callable
from typing import Any

Send = Callable[[Any], Awaitable[None]]

# The provider that `instrument()` made. One that the application made is its own to flush.
flushes: list[Callable[[], object]] = []


def flushing(send: Send) -> Send:
    """Wrap a lifespan's `send`."""

    async def wrapper(message: Any) -> None:
        if message["type"] == "lifespan.shutdown.complete":
            for flush in flushes:
                flush()
        await send(message)

    return wrapper
