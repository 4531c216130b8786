"""What a source gives: a user's token for one API."""

import hashlib
import math
import re
from dataclasses import dataclass, field
from datetime import datetime

from otel_identity.identity import is_time

_SENDABLE = re.compile(r"[!-~]+")


class TokenSourceError(RuntimeError):
    """A source could not be asked, or its answer made no sense. It never quotes a token."""


class Secret(str):
    """Error trackers record the `repr` of every local variable."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "<a secret>"


@dataclass(frozen=True)
class ApiToken:
    """`expires_at` is a Unix time or a `datetime`. With none, it is kept for five minutes."""

    token: str = field(repr=False)
    expires_at: float | datetime | None = None

    def __post_init__(self) -> None:
        if isinstance(self.token, str):
            object.__setattr__(self, "token", Secret(self.token))
        if isinstance(self.expires_at, datetime):
            object.__setattr__(self, "expires_at", self.expires_at.timestamp())


def problem_with(found: ApiToken) -> str | None:
    if not (isinstance(found.token, str) and _SENDABLE.fullmatch(found.token)):
        return 'the token alone, as text with no "Bearer " and no spaces'
    if not (found.expires_at in (None, math.inf) or is_time(found.expires_at)):
        return "a Unix time or a datetime as expires_at"
    return None


def fingerprint(token: str) -> str:
    """Names a token that an API has rejected, to a broker."""
    return hashlib.sha256(token.encode()).hexdigest()
