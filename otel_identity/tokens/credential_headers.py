"""The request headers that hold a credential: `Authorization`, and each `header=` in use."""

import re
from collections.abc import Mapping

from otel_identity.errors import ConfigurationError

AUTHORIZATION = "authorization"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9-]*")  # WSGI and nginx mistreat any other character.
_NOT_FOR_A_JWT = ("baggage", "cookie", "host", "x-session-id")
_BEARER = re.compile(r"\s*bearer +([!-~]+)\s*", re.IGNORECASE | re.ASCII)
_BARE = re.compile(r"\s*([!-~]+)\s*", re.ASCII)

# In lower case. It is replaced and never changed, so readers need no lock.
names: tuple[str, ...] = (AUTHORIZATION,)


def add(header: str) -> str:
    """Its name in lower case. From now on it is hidden wherever `Authorization` is."""
    global names
    if (
        not (isinstance(header, str) and _NAME.fullmatch(header))
        or header.lower() in _NOT_FOR_A_JWT
    ):
        raise ConfigurationError(
            "header must be the name of a header that holds only the JWT, in letters, digits and "
            "dashes."
        )
    if (name := header.lower()) not in names:
        names = (*names, name)
    return name


def token_in(headers: Mapping[str, str], name: str = AUTHORIZATION) -> str | None:
    """In `Authorization` it must follow `Bearer`, and elsewhere it may."""
    if not isinstance(value := headers.get(name), str):
        return None
    match = _BEARER.fullmatch(value) or (name != AUTHORIZATION and _BARE.fullmatch(value))
    return match[1] if match else None


def tokens_in(headers: Mapping[str, str]) -> list[str]:
    return [token for name in names if (token := token_in(headers, name))]
