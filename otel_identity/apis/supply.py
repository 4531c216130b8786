"""Get a user's token from the cache, or else from the source, in sync or async code."""

import inspect
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

from otel_identity.apis.store import Fetch, Kept, Store, key_of, to_keep
from otel_identity.apis.token import ApiToken, TokenSourceError, fingerprint, problem_with
from otel_identity.errors import ConnectionRequiredError
from otel_identity.identity import Identity
from otel_identity.tokens import loops


class BuiltInSource:
    """Base class of our token sources. `_fetch_token` blocks, and runs with the user bound."""

    def _fetch_token(self, api: str, user: Identity, rejected: str | None) -> ApiToken | None:
        raise NotImplementedError


Found = str | ApiToken | None
Source = BuiltInSource | Callable[..., Found | Awaitable[Found]]
_inside: ContextVar[tuple[Fetch, ...]] = ContextVar("otel_identity_fetches", default=())


class Supply:
    """Gets one API's tokens. `rejected` is the fingerprint of a token that got a 401."""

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
                fetch.rejected = rejected
            if is_ours:
                with self._fetching(fetch, user) as done:
                    done(self._ask_sync(user, fetch.rejected))
            if kept := _usable(fetch, rejected):
                return kept, is_ours

    async def get(self, user: Identity, rejected: str | None) -> tuple[Kept, bool]:
        while True:
            fetch, is_ours = self._join(user, rejected)
            if is_ours:
                fetch.thread, ask = threading.get_ident(), partial(self._ask, user, fetch.rejected)
                with self._fetching(fetch, user) as done:
                    done(await (ask() if self._is_async else loops.call(ask)))
            with suppress(Exception):  # Only some loops raise here; `_usable` always does.
                await loops.wait_for(fetch)
            if kept := _usable(fetch, rejected):
                return kept, is_ours

    def _join(self, user: Identity, rejected: str | None) -> tuple[Fetch, bool]:
        if rejected:
            self.store.drop(key_of(user), rejected)
        fetch, is_ours = self.store.join(key_of(user))
        if fetch in _inside.get() and not fetch.done():
            raise TokenSourceError(
                f"The source of {self._api} has made a call that needs the token which it is "
                "fetching. Pass auth=None to that call, or use another client."
            )
        return fetch, is_ours

    @contextmanager
    def _fetching(self, fetch: Fetch, user: Identity) -> Iterator[Callable[[Any], None]]:
        """Complete `fetch` however the block ends, so that its waiters always wake up."""
        outcomes: list[Kept | Exception | None] = [None]
        outer = _inside.get()
        _inside.set((*outer, fetch))
        try:
            yield lambda found: outcomes.append(self._checked(found))
        except Exception as error:
            outcomes.append(error)
        finally:
            _inside.set(outer)
            self.store.finish(key_of(user), fetch, outcomes[-1])

    def _ask(self, user: Identity, rejected: str | None) -> Any:
        source = self._source
        if isinstance(source, BuiltInSource):
            return source._fetch_token(self._api, user, rejected)
        return source(user, rejected=bool(rejected)) if self._takes_rejected else source(user)

    def _ask_sync(self, user: Identity, rejected: str | None) -> Any:
        if inspect.isawaitable(found := self._ask(user, rejected)):
            return loops.on_own_loop(found).result()
        return found

    def _checked(self, found: Any) -> Kept | Exception:
        """Validate a source's result. Errors are returned, as a traceback would hold the token."""
        if found is None:
            return ConnectionRequiredError(self._api)
        found = found if isinstance(found, ApiToken) else ApiToken(found)
        if problem := problem_with(found):
            return TokenSourceError(f"The source of {self._api} must give {problem}.")
        return to_keep(found)


def _usable(fetch: Fetch, rejected: str | None) -> Kept | None:
    """Return the fetched token, or None if a fetch from before the 401 got the same one again."""
    kept = fetch.result()
    is_stale = kept and rejected and fetch.rejected != rejected == fingerprint(kept.token)
    return None if is_stale else kept
