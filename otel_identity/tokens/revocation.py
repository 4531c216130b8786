"""Ask the application whether an identity is revoked. A check that raises counts as revoked."""

import inspect
from collections.abc import Awaitable, Callable

from otel_identity import notices
from otel_identity.errors import Reason, TokenError
from otel_identity.identity import Identity
from otel_identity.tokens import waiting

RevocationCheck = Callable[[Identity], bool | Awaitable[bool]]


def check(is_revoked: Callable[[Identity], bool] | None, identity: Identity) -> None:
    if is_revoked is None:
        return
    try:
        revoked = is_revoked(identity)
    except Exception as error:
        raise _failed(error, identity) from None
    _refuse_if(revoked, identity)


async def check_async(is_revoked: RevocationCheck, identity: Identity) -> bool:
    """Like `check`, for a function that may be async. Returns whether it was."""
    try:
        revoked = await waiting.result_of(answer := is_revoked(identity))
    except Exception as error:
        raise _failed(error, identity) from None
    _refuse_if(revoked, identity)
    return inspect.isawaitable(answer)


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
