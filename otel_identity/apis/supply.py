"""Get a user's token from the store, or else from the source, for plain and for async code."""

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from otel_identity.apis.store import Fetch, Kept, Store, key_of, to_keep
from otel_identity.apis.token import ApiToken, TokenSourceError, problem_with
from otel_identity.errors import ConnectionRequiredError
from otel_identity.identity import Identity
from otel_identity.tokens import loops


class BuiltInSource:
    """One of ours. `_fetch_token` blocks, and runs as the user."""

    def _fetch_token(self, api: str, user: Identity, rejected: str | None) -> ApiToken | None:
        raise NotImplementedError


Found = str | ApiToken | None
Source = BuiltInSource | Callable[..., Found | Awaitable[Found]]


class Supply:
    """`rejected` is the fingerprint of a token that the API has answered with 401."""

    def __init__(self, api: str, source: Source) -> None:
        self._api, self._source, self.store = api, source, Store()
        self._is_async = any(map(inspect.iscoroutinefunction, (source, type(source).__call__)))
        self._takes_rejected = False
        if not isinstance(source, BuiltInSource):
            with suppress(TypeError, ValueError):
                self._takes_rejected = "rejected" in inspect.signature(source).parameters

    def get_sync(self, user: Identity, rejected: str | None) -> tuple[Kept, bool]:
        """The token, and whether this call fetched it."""
        while True:
            fetch, is_ours = self._join(user, rejected)
            if not is_ours and fetch.thread == threading.get_ident() and not fetch.done():
                fetch, is_ours = Fetch(), True  # Waiting would stop the loop that runs that fetch.
            if is_ours:
                self._fetch_sync(fetch, user, rejected)
            if kept := fetch.result():
                return kept, is_ours

    async def get(self, user: Identity, rejected: str | None) -> tuple[Kept, bool]:
        while True:
            fetch, is_ours = self._join(user, rejected)
            if is_ours:
                await self._fetch(fetch, user, rejected)
            with suppress(Exception):  # Only some loops raise it here.
                await loops.wait_for(fetch)
            if kept := fetch.result():
                return kept, is_ours

    def _join(self, user: Identity, rejected: str | None) -> tuple[Fetch, bool]:
        if rejected:
            self.store.drop(key_of(user), rejected)
        return self.store.join(key_of(user))

    def _fetch_sync(self, fetch: Fetch, user: Identity, rejected: str | None) -> None:
        outcome: Kept | Exception | None = None
        try:
            found = self._ask(user, rejected)
            if inspect.isawaitable(found):  # In a thread, as this one may have a loop already.
                found = loops.in_thread(partial(asyncio.run, _awaited(found))).result()
            outcome = self._checked(found)
        except Exception as error:
            outcome = error
        finally:
            found = None  # An error tracker may record this frame.
            self.store.finish(key_of(user), fetch, outcome)

    async def _fetch(self, fetch: Fetch, user: Identity, rejected: str | None) -> None:
        fetch.thread, ask = threading.get_ident(), partial(self._ask, user, rejected)
        outcome: Kept | Exception | None = None
        try:
            outcome = self._checked(await (ask() if self._is_async else loops.call(ask)))
        except Exception as error:
            outcome = error
        finally:
            self.store.finish(key_of(user), fetch, outcome)

    def _ask(self, user: Identity, rejected: str | None) -> Any:
        source = self._source
        if isinstance(source, BuiltInSource):
            return source._fetch_token(self._api, user, rejected)
        return source(user, rejected=bool(rejected)) if self._takes_rejected else source(user)

    def _checked(self, found: Any) -> Kept | Exception:
        """It returns an error, whose traceback would otherwise hold what the source gave."""
        if found is None:
            return ConnectionRequiredError(self._api)
        found = found if isinstance(found, ApiToken) else ApiToken(found)
        if problem := problem_with(found):
            return TokenSourceError(f"The source of {self._api} must give {problem}.")
        return to_keep(found)


async def _awaited(answer: Awaitable[Any]) -> Any:
    return await answer
