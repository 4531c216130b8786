"""A list of revoked users and sessions that all services share through Redis."""

import hashlib
import json
import math
import threading
import time
import weakref
from typing import Any

from opentelemetry import context

from otel_identity import forks, notices, settings
from otel_identity.errors import ConfigurationError
from otel_identity.identity import Identity, check_id
from otel_identity.integrations import _extras
from otel_identity.session.users import Id, id_text

with _extras.needs_extra("redis"):
    import redis

__all__ = ["Revocations"]

_POLL_EVERY, _TIMEOUT = 1.0, 2.0
_CHANGES_KEPT = 1000
_RESTORED = b"restored"
# KEYS: the list, a sorted set whose scores say when each entry was made, and its latest changes.
# ARGV: the entry, its score, the score below which entries have lapsed, and the most entries.
_CHANGE = f"""
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[3])
local known = redis.call('ZSCORE', KEYS[1], ARGV[1])
if ARGV[2] == '{_RESTORED.decode()}' then
    redis.call('ZREM', KEYS[1], ARGV[1])
elseif known or redis.call('ZCARD', KEYS[1]) < tonumber(ARGV[4]) then
    redis.call('ZADD', KEYS[1], ARGV[2], ARGV[1])
else
    return false
end
local score = redis.call('ZSCORE', KEYS[1], ARGV[1]) or ARGV[2]
return redis.call('XADD', KEYS[2], 'MAXLEN', {_CHANGES_KEPT}, '*', ARGV[1], score)
"""
_KEEPS_LAST = "Revocations cannot read Redis (%s). It keeps its last list for %.0f s more."
_REFUSES_ALL = (
    "Revocations cannot read Redis (%s) and has no recent list, so it refuses every user."
)


class ListFullError(RuntimeError):
    """The list of revocations has reached `max_entries`."""


class Revocations:
    """A list of revoked users and sessions in Redis. Pass an instance as `is_revoked`.

    A check reads a copy in memory, which a thread updates each second. If Redis is down, the copy
    is used for `max_stale` seconds, and then every user is rejected. The methods that change the
    list wait for Redis, and raise its errors.
    """

    def __init__(
        self,
        url: str,
        *,
        max_stale: float = 3600,
        max_entries: int = 100_000,
        prefix: str = "otel-identity",
    ) -> None:
        if not (max_stale > _POLL_EVERY and max_entries > 0):
            raise ConfigurationError("max_stale must be over 1 second, and max_entries over 0.")
        self._url, self._max_stale, self._max_entries = url, max_stale, max_entries
        # The braces keep both keys on one node of a cluster.
        self._keys = [f"{{{prefix}}}:revoked:1", f"{{{prefix}}}:revoked:1:changes"]
        self._entries: dict[bytes, float] = {}
        self._last_change: bytes | None = None
        self._read_at = -math.inf
        self._is_closed = False
        self._connect()
        self._try_to_read()
        self._start_thread()
        forks.in_child_of(self, Revocations._after_fork)

    def __call__(self, identity: Identity) -> bool:
        if time.monotonic() - self._read_at > self._max_stale:
            return True
        if not (entries := self._entries):
            return False
        user = identity.user_id
        if any(_entry("user", user, tenant) in entries for tenant in {None, identity.tenant_id}):
            return True
        ended = entries.get(_entry("session", identity.session_id), -math.inf)
        signed_out = entries.get(_entry("sign-ins", user), -math.inf)
        if signed_out > ended and _signed_in_at(identity) <= signed_out:
            ended = signed_out
        return ended > _lapsed_before()

    def revoke(
        self,
        *,
        user_id: Id | None = None,
        session_id: Id | None = None,
        tenant_id: Id | None = None,
    ) -> None:
        """Revoke the session, or if no `session_id` is given, revoke the user until `restore`.

        A user is revoked in every tenant, unless `tenant_id` names one.
        """
        score = math.inf if session_id is None else time.time()
        self._change(_named(user_id, session_id, tenant_id), score)

    def sign_out(self, *, user_id: Id | None = None, session_id: Id | None = None) -> None:
        """End the session, or if no `session_id` is given, all of the user's sign-ins so far."""
        self._change(_named(user_id, session_id, None, sign_ins=True), time.time())

    def restore(
        self,
        *,
        user_id: Id | None = None,
        session_id: Id | None = None,
        tenant_id: Id | None = None,
        signed_out: bool = False,
    ) -> None:
        """Undo the `revoke` that had the same ids, or with `signed_out`, the `sign_out`."""
        self._change(_named(user_id, session_id, tenant_id, sign_ins=signed_out), _RESTORED)

    def close(self) -> None:
        """Stop the thread, and close the connections."""
        self._is_closed = True
        with self._lock:
            self._redis.close()

    def _change(self, entry: bytes, score: float | bytes) -> None:
        arguments = entry, score, _lapsed_before(), self._max_entries
        if self._redis.eval(_CHANGE, 2, *self._keys, *arguments) is None:
            raise ListFullError(
                f"The list of revocations has {self._max_entries} entries, and nothing was added. "
                "Raise max_entries in every service."
            )
        self._try_to_read()

    def _connect(self) -> None:
        self._lock = threading.Lock()
        try:
            self._redis: Any = redis.Redis.from_url(
                self._url, socket_timeout=_TIMEOUT, socket_connect_timeout=_TIMEOUT
            )
        except (ValueError, TypeError, AttributeError):  # The error's text may quote the password.
            raise ConfigurationError(
                "Revocations needs a redis://, rediss:// or unix:// URL."
            ) from None
        options = self._redis.connection_pool.connection_kwargs
        options.update(decode_responses=False)

    def _try_to_read(self) -> None:
        # Otherwise a Redis instrumentor would create a span every second.
        quiet = context.attach(context.set_value(context._SUPPRESS_INSTRUMENTATION_KEY, True))
        try:
            with self._lock, forks.delayed(_TIMEOUT):
                if not self._is_closed:
                    self._read()
        except Exception as error:
            cause = str(error) if isinstance(error, ListFullError) else type(error).__name__
            if (left := self._read_at + self._max_stale - time.monotonic()) > 0:
                notices.warn("revocations stale", _KEEPS_LAST, cause, left)
            else:
                notices.warn("revocations lost", _REFUSES_ALL, cause)
        finally:
            context.detach(quiet)

    def _read(self) -> None:
        """Read the new changes, or the whole list if Redis no longer has the last one we saw."""
        began, seen = time.monotonic(), self._last_change
        changes = self._redis.xrange(self._keys[1], seen) if seen else []
        if not changes or changes[0][0] != seen:
            self._read_all()
        elif len(changes) > 1:
            for _, change in changes[1:]:
                ((entry, score),) = change.items()
                if score == _RESTORED:
                    self._entries.pop(entry, None)
                else:
                    self._entries[entry] = float(score)
            self._last_change = changes[-1][0]
            if len(self._entries) > self._max_entries:  # Some of them have lapsed since.
                self._last_change = None
                self._read_all()
        self._read_at = began

    def _read_all(self) -> None:
        together = self._redis.pipeline()
        together.xrevrange(self._keys[1], count=1)
        together.zrangebyscore(
            self._keys[0], _lapsed_before(), "+inf", 0, self._max_entries + 1, withscores=True
        )
        last, entries = together.execute()
        if len(entries) > self._max_entries:
            raise ListFullError("the list is longer than max_entries")
        self._entries, self._last_change = dict(entries), last[0][0] if last else None

    def _start_thread(self) -> None:
        name, alive = "otel-identity-revocations", weakref.ref(self)
        threading.Thread(target=_keep_reading, args=(alive,), name=name, daemon=True).start()

    def _after_fork(self) -> None:
        if not self._is_closed:
            self._connect()
            self._start_thread()


def _keep_reading(alive: "weakref.ref[Revocations]") -> None:
    while True:
        time.sleep(_POLL_EVERY)
        if (revocations := alive()) is None or revocations._is_closed:
            return
        revocations._try_to_read()
        del revocations


def _named(
    user_id: Id | None, session_id: Id | None, tenant_id: Id | None, *, sign_ins: bool = False
) -> bytes:
    ids = {"user_id": user_id, "session_id": session_id, "tenant_id": tenant_id}
    for name, value in ids.items():
        if value is not None:
            check_id(name, id_text(value))
    if tenant_id is not None and (session_id is not None or sign_ins):
        raise ValueError("tenant_id is for revoking a user. Omit it with session_id or signed_out.")
    if session_id is not None:
        return _entry("session", id_text(session_id))
    if user_id is None:
        raise ValueError("Name a user_id or a session_id.")
    if sign_ins:
        return _entry("sign-ins", id_text(user_id))
    return _entry("user", id_text(user_id), id_text(tenant_id))


def _entry(*parts: str | None) -> bytes:
    """Hash the ids into a small entry that hides them. Entries are stored, so keep this format."""
    return hashlib.sha256(json.dumps(parts).encode()).digest()[:16]


def _signed_in_at(identity: Identity) -> float:
    """Return the sign-in time, or 0 if it is missing or in the future, as one in ms would be."""
    at = identity.auth_time or 0
    return at if at <= time.time() + settings.current().leeway else 0


def _lapsed_before() -> float:
    """Return the cutoff for sign-outs: the seals and tokens of older ones have all expired."""
    config = settings.current()
    return time.time() - config.seal_max_age - config.token_lifetime - config.grace
