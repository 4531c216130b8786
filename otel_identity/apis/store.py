"""An in-memory cache of one API's tokens. Concurrent misses share one fetch."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from concurrent.futures import Future
from typing import NamedTuple

from otel_identity import forks
from otel_identity.apis.token import ApiToken, fingerprint
from otel_identity.identity import Identity, digest

MOST_TOKENS = 10_000
_UNKNOWN_LIFETIME, _LONGEST, _MARGIN = 300, 3600, 30


class Kept(NamedTuple):
    token: str
    until: float  # Unix time; it may have passed, if the token is good for one call only
    rejected: str | None = None  # if `token` is empty: the fingerprint of the one that got a 401


class Fetch(Future[Kept | None]):
    """A token fetch in progress. A result of None means that it was abandoned: try again."""

    thread: int | None = None  # the thread whose event loop runs the fetch, if any
    rejected: str | None = None  # the fingerprint of a rejected token, passed to the source


def key_of(user: Identity) -> Hashable:
    """The cache key: all that a source may use, so a narrowed call never gets a wider token."""
    return (
        user.tenant_id,
        user.user_id,
        user.session_id,
        user.acting_user_id,
        user.scopes,
        user.roles,
        user.type,
        user.actors,
        digest(user.attrs) if user.attrs else None,
    )


def to_keep(found: ApiToken) -> Kept:
    now, expires_at = time.time(), found.expires_at
    if not isinstance(expires_at, int | float):
        return Kept(found.token, now + _UNKNOWN_LIFETIME)
    left = max(expires_at - now, 0)
    return Kept(found.token, now + min(left - min(_MARGIN, left / 2), _LONGEST))


class Store:
    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, Kept] = OrderedDict()
        self._start_afresh()
        forks.in_child_of(self, Store._start_afresh)

    def _start_afresh(self) -> None:
        self._lock = threading.Lock()
        self._fetches: dict[Hashable, Fetch] = {}

    def get(self, key: Hashable) -> Kept | None:
        kept = self._kept.get(key)
        return kept if kept is not None and kept.token and time.time() < kept.until else None

    def drop(self, key: Hashable, rejected: str) -> None:
        """Drop the token only if its fingerprint matches: another call may have replaced it."""
        with self._lock:
            if (kept := self.get(key)) is None or fingerprint(kept.token) == rejected:
                self._keep(key, Kept("", time.time() + _LONGEST, rejected))

    def join(self, key: Hashable) -> tuple[Fetch, bool]:
        """The fetch to wait for, and whether it is new. The caller must `finish` a new one."""
        with self._lock:
            if fetch := self._fetches.get(key):
                return fetch, False
            fetch = Fetch()
            fetch.set_running_or_notify_cancel()  # So that no waiter can cancel it.
            if kept := self.get(key):
                fetch.set_result(kept)
                return fetch, False
            fetch.rejected = last.rejected if (last := self._kept.get(key)) else None
            self._fetches[key] = fetch
            return fetch, True

    def finish(self, key: Hashable, fetch: Fetch, outcome: Kept | Exception | None) -> None:
        with self._lock:
            if self._fetches.get(key) is fetch:
                del self._fetches[key]
            if isinstance(outcome, Kept):
                self._keep(key, outcome)
        if isinstance(outcome, Exception):
            fetch.set_exception(outcome)
        else:
            fetch.set_result(outcome)

    def _keep(self, key: Hashable, new: Kept) -> None:
        now, kept = time.time(), self._kept
        kept.pop(key, None)
        kept[key] = new
        while kept and (len(kept) > MOST_TOKENS or next(iter(kept.values())).until <= now):
            kept.popitem(last=False)
