"""Wrap the read and write streams between a session and its transport."""

from collections.abc import Awaitable, Callable
from typing import Any, Self

from otel_identity.errors import ConfigurationError


class _Stream:
    def __init__(self, inner: Any, hook: Callable[..., Awaitable[Any]]) -> None:
        self._inner = inner
        self._hook = hook

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)  # Frameworks look inside, to see whether it is closed.

    async def __aenter__(self) -> Self:
        await self._inner.__aenter__()
        return self

    async def __aexit__(self, *error: Any) -> Any:
        return await self._inner.__aexit__(*error)


class Writer(_Stream):
    """Its hook takes the stream and the message."""

    async def send(self, message: object) -> None:
        await self._hook(self._inner, message)


class Reader(_Stream):
    """Its hook takes the stream and a function that gets the next item, and returns that item."""

    def __aiter__(self) -> Self:
        self._items = aiter(self._inner)
        return self

    async def __anext__(self) -> Any:
        return await self._hook(self._inner, self._items.__anext__)

    async def receive(self) -> Any:
        return await self._hook(self._inner, self._inner.receive)


def interpose(
    integration: str,
    holder: object,
    name: str,
    kind: type[_Stream],
    hook: Callable[..., Awaitable[Any]],
) -> None:
    if not hasattr(holder, name):
        raise ConfigurationError(
            f"otel-identity cannot patch this release of mcp: {type(holder).__name__}.{name} is "
            "gone. Without that, one user could be taken for another. Upgrade otel-identity. To "
            f"go without this integration, pass skip=[{integration!r}] to instrument()."
        )
    stream = getattr(holder, name)
    setattr(holder, name, kind(stream._inner if isinstance(stream, kind) else stream, hook))
