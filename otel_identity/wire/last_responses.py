"""The latest responses from other services during this request, task or MCP message.

Some clients raise errors that name neither the host nor the status. This tells a listed host's
refusal from a model vendor's 401.
"""

from contextvars import ContextVar
from typing import NamedTuple


class Response(NamedTuple):
    listed: bool
    status: int
    challenge: str


class LastResponses:
    error: Response | None = None
    last: Response | None = None


current: ContextVar[LastResponses | None] = ContextVar("otel_identity_responses", default=None)


class watching:  # noqa: N801 - used like a function
    def __enter__(self) -> None:
        self._reset = current.set(LastResponses())

    def __exit__(self, *_error: object) -> None:
        try:
            current.reset(self._reset)
        except ValueError:
            pass  # A sync dependency's block ends in another thread than it began in.
