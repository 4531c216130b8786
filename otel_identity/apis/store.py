"""One API's tokens, in memory. Calls that miss at once share one fetch."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from concurrent.futures import Future
from typing import NamedTuple

from otel_identity import forks
from otel_identity.apis.token import ApiToken, fingerprint
from otel_identity.identity import Identity

MOST_TOKENS = 10_000
_UNKNOWN_LIFETIME, _LONGEST, _MARGIN = 300, 3600, 30


class Kept(NamedTuple):
    token: str
    until: float  # Unix time; it may have passed, if the token is good for one call only


class Fetch(Future[Kept | None]):
    """Its result is None if it was given up, and a waiter should try again."""

    thread: int | None = None  # whose event loop runs it, if one does


def key_of(user: Identity) -> Hashable:
    """With the scopes and roles, or a narrowed call would get what a wider one was given."""
    return (
        user.tenant_id,
        user.user_id,
        user.session_id,
        user.acting_user_id,
        user.scopes,
        user.roles,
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
        return kept if kept is not None and time.time() < kept.until else None

    def drop(self, key: Hashable, rejected: str) -> None:
        """By its fingerprint: another call may have fetched a new token since."""
        with self._lock:
            if (kept := self._kept.get(key)) and fingerprint(kept.token) == rejected:
                del self._kept[key]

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
            self._fetches[key] = fetch
            return fetch, True

    def finish(self, key: Hashable, fetch: Fetch, outcome: Kept | Exception | None) -> None:
        with self._lock:
            if self._fetches.get(key) is fetch:
                del self._fetches[key]
            if isinstance(outcome, Kept):
                self._kept.pop(key, None)
                self._kept[key] = outcome
                self._trim()
        if isinstance(outcome, Exception):
            fetch.set_exception(outcome)
        else:
            fetch.set_result(outcome)

    def _trim(self) -> None:
        now, kept = time.time(), self._kept
        while kept and (len(kept) > MOST_TOKENS or next(iter(kept.values())).until <= now):
            kept.popitem(last=False)
