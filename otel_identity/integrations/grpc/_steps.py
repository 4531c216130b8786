"""Run a stream in a context of its own."""

from collections.abc import Generator
from contextvars import Context
from typing import TypeVar

T = TypeVar("T")


def stepped_in(own: Context, stream: Generator[T, None, None]) -> Generator[T, None, None]:
    """Run each step of `stream` in the context `own`.

    A user that the stream binds then cannot leak to its reader, or to the thread's next job.
    """
    try:
        while True:
            try:
                item = own.run(next, stream)
            except StopIteration:
                return
            yield item
    finally:
        own.run(stream.close)
