"""Export the last spans when a server or a worker stops, without waiting long for a collector.

A server may end by raising its SIGTERM again, and a pool's child by `os._exit`. Then no `atexit`
hook runs. The SDK's own time-outs cannot be relied on, so we wait for it from another thread.
"""

import atexit
import math
import time
from collections.abc import Awaitable, Callable
from concurrent import futures
from contextvars import Context
from functools import partial
from typing import Any

from opentelemetry import trace

from otel_identity import notices
from otel_identity.tokens import loops

Send = Callable[[Any], Awaitable[None]]

LONGEST_WAIT = 4.5
# A process stops in several steps. Once one has given up, those that follow do not wait again.
_ONE_STOP = 30
_gave_up_at = -math.inf
# Flushes the provider that `instrument()` made. An application flushes its own provider.
flushes: list[Callable[[], object]] = []


def flushing(send: Send) -> Send:
    """Wrap a lifespan's `send` to flush spans before shutdown completes."""

    async def wrapper(message: Any) -> None:
        if message["type"] == "lifespan.shutdown.complete":
            for flush in flushes:
                await loops.call(partial(_briefly, flush))
        await send(message)

    return wrapper


def flush_before_exit() -> None:
    """Flush the global provider. Even the application's own would otherwise rely on `atexit`."""
    if flush := getattr(trace.get_tracer_provider(), "force_flush", None):
        _briefly(flush)


def at_exit(shut_down: Callable[[], object]) -> None:
    atexit.register(_briefly, shut_down)


def _briefly(work: Callable[[], object]) -> None:
    global _gave_up_at
    try:
        running = Context().run(loops.in_thread, work)
    except RuntimeError:  # Python 3.12.0 to 3.12.2 start no thread at exit.
        work()
        return
    has_given_up = time.monotonic() < _gave_up_at + _ONE_STOP
    if futures.wait([running], 0.1 if has_given_up else LONGEST_WAIT).not_done:
        _gave_up_at = time.monotonic()
        notices.warn("last spans", "The collector did not take the last spans in time.")
