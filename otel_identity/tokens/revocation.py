"""Ask the application whether an identity is revoked. A check that raises counts as revoked."""

import inspect
import time
from collections.abc import Awaitable, Callable

from otel_identity import notices, settings
from otel_identity.errors import Reason, TokenError
from otel_identity.identity import Identity
from otel_identity.tokens import waiting

RevocationCheck = Callable[[Identity], bool | Awaitable[bool]]
_EVERY = 1.0


def check(is_revoked: Callable[[Identity], bool] | None, identity: Identity) -> None:
    if is_revoked is None:
        return
    try:
        revoked = is_revoked(identity)
    except Exception as error:
        raise _failed(error, identity) from None
    _refuse_if(revoked, identity)


async def check_async(is_revoked: RevocationCheck, identity: Identity) -> None:
    try:
        revoked = await waiting.result_of(is_revoked(identity))
    except Exception as error:
        raise _failed(error, identity) from None
    _refuse_if(revoked, identity)


def _refuse_if(revoked: bool, identity: Identity) -> None:
    if revoked:
        raise refusal_of(identity)


def refusal_of(identity: Identity | None) -> TokenError:
    return TokenError(Reason.REVOKED, "is_revoked returned true", identity)


def _failed(error: Exception, identity: Identity) -> TokenError:
    notices.warn(
        "is_revoked",
        "is_revoked raised %s, so the user is treated as revoked.",
        type(error).__name__,
    )
    return TokenError(Reason.REVOKED, "is_revoked raised an exception", identity)


class Recheck:
    """Rechecks revocation for running work, at most once a second. Its bindings share one."""

    __slots__ = ("_asked_at", "_was_asked", "more_checks", "said_revoked")

    def __init__(self, *, was_just_asked: bool = True) -> None:
        self._asked_at, self._was_asked = time.monotonic(), was_just_asked
        self.said_revoked = False
        self.more_checks: tuple[RevocationCheck, ...] = ()  # from the request's middlewares

    def is_revoked(self, identity: Identity, *, is_checked_later: bool) -> bool:
        """Whether the user is revoked. `is_checked_later` skips a first check that would repeat."""
        own = settings.current().is_revoked
        if not (own or self.more_checks):
            return False
        now = time.monotonic()
        if now >= self._asked_at + _EVERY or not (self._was_asked or is_checked_later):
            # Record the time first: a check may make an outgoing call, which would check again.
            self._asked_at, self._was_asked = now, True
            self.said_revoked = any(
                _says_revoked(each, identity) for each in (own, *self.more_checks) if each
            )
        return self.said_revoked


def _says_revoked(is_revoked: RevocationCheck, identity: Identity) -> bool:
    try:
        answer = is_revoked(identity)
    except Exception as error:
        _failed(error, identity)
        return True
    if inspect.iscoroutine(answer):
        answer.close()
    # We cannot wait here, so an async check counts only when the request comes in.
    return not inspect.isawaitable(answer) and bool(answer)
