"""Export the last spans when a server or a worker stops.

A server may end by raising its SIGTERM again, and a pool's child by `os._exit`. Then the SDK's
`atexit` hook never runs.
"""

from collections.abc import Awaitable, Callable
from typing import Any

from opentelemetry import trace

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


def flush_before_exit() -> None:
    """The global provider, whoever made it: an application's own relies on `atexit` too."""
    if flush := getattr(trace.get_tracer_provider(), "force_flush", None):
        flush()
