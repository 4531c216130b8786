"""What the guard last heard from other services, during this request or task.

Some clients raise errors that name neither the host nor the status. This tells a listed host's
refusal from a model vendor's 401.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple


class Reply(NamedTuple):
    listed: bool
    status: int
    challenge: str


@dataclass
class Replies:
    last_error: Reply | None = None
    last_mcp: Reply | None = None


current: ContextVar[Replies | None] = ContextVar("otel_identity_replies", default=None)


@contextmanager
def watching() -> Iterator[None]:
    reset = current.set(Replies())
    try:
        yield
    finally:
        current.reset(reset)
