"""Let async callers wait for a JWKS without blocking their event loop."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from otel_identity import settings
from otel_identity.errors import TokenError
from otel_identity.tokens.jwks import KeysPendingError
from otel_identity.tokens.verifying import own_verifier

T = TypeVar("T")


async def settle(check: Callable[[], Awaitable[T]]) -> T:
    """Run `check`. If it needs keys that are on their way, wait for them and run it again."""
    # Twice, because the first fetch may have begun before the key was published.
    for _ in range(2):
        try:
            return await check()
        except KeysPendingError as pending:
            fetch = pending.fetch
        await asyncio.wrap_future(fetch)
    return await check()


async def settle_sync(check: Callable[[], T]) -> T:
    async def call() -> T:
        return check()

    return await settle(call)


async def until_verifiable(token: str) -> None:
    """Wait for the keys that one of our tokens needs, before code that cannot wait checks it."""
    config = settings.current()
    if config.keys.jwks_url:
        with suppress(TokenError):
            await settle_sync(lambda: own_verifier(config).identify(token))
