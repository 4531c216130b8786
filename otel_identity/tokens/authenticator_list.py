"""Try several authenticators in turn. A single authenticator is treated as a list of one."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from otel_identity import notices
from otel_identity.errors import ConfigurationError, Reason, TokenError
from otel_identity.identity import Identity
from otel_identity.tokens import authenticator, credential_headers
from otel_identity.tokens.authenticator import Authenticator
from otel_identity.tokens.jwks import KeysPendingError
from otel_identity.tokens.jwt_authenticator import JWTAuthenticator
from otel_identity.tokens.verifying import unverified_issuer

OneOrMore: TypeAlias = Authenticator | Sequence[Authenticator]

# These reasons mean only "not my credential", so prefer another authenticator's reason.
_VAGUE = (Reason.WRONG_ISSUER, Reason.INVALID_CREDENTIAL, Reason.MALFORMED)
_SAME_PREFIX = (
    "The issuers %s and %s have the same id_prefix, so a user of one could have the id of a user "
    "of the other. Give each its own, with ClaimMapping(id_prefix=)."
)


def checked(given: OneOrMore | None) -> tuple[Authenticator, ...]:
    if given is None:
        return ()
    is_list = isinstance(given, Sequence) and not isinstance(given, Authenticator)
    members: tuple[Any, ...] = (*given,) if is_list else (given,)  # type: ignore[misc]
    if not members:
        raise ConfigurationError("The list of authenticators is empty. Pass None to have none.")
    if not all(isinstance(each, Authenticator) for each in members):
        raise TypeError("An authenticator needs authenticate() and security_schemes().")
    first_with_prefix: dict[str, Sequence[str]] = {}
    for each in members:
        if issuers := _issuers(each):
            first = first_with_prefix.setdefault(each._mapping.id_prefix, issuers)
            if {*first} != {*issuers}:
                names = ", ".join(first), ", ".join(issuers)
                notices.warn_once(f"same prefix {names}", _SAME_PREFIX, *names)
    return members


async def identify(members: Sequence[Authenticator], headers: Mapping[str, str]) -> Identity | None:
    """Return the first identity found. If there is none, raise the best TokenError, if any."""
    if len(members) == 1:
        return await authenticator.run(members[0], headers)
    owners, refusals = _owners(members, headers), []
    for member in members:
        hidden = [name for name, those in owners.items() if member not in those]
        shown = {name: value for name, value in headers.items() if name not in hidden}
        try:
            if identity := await authenticator.run(member, shown):
                return identity
        except KeysPendingError:
            raise  # Otherwise the result would depend on how fast the keys arrive.
        except TokenError as error:
            refusals.append(error)
    if refusals:
        raise min(refusals, key=lambda error: error.reason in _VAGUE)
    return None


def security_schemes(members: Sequence[Authenticator]) -> dict[str, Any]:
    """Merge the schemes. If two different ones share a name, the later gets a numeric suffix."""
    merged: dict[str, Any] = {}
    for number, member in enumerate(members, 1):
        for name, scheme in member.security_schemes().items():
            merged[name if merged.get(name, scheme) == scheme else f"{name}_{number}"] = scheme
    return merged


def _owners(
    members: Sequence[Authenticator], headers: Mapping[str, str]
) -> dict[str, list[Authenticator]]:
    """Map each header whose JWT names a known issuer to the authenticators that may see it."""
    owners = {}
    for name in credential_headers.names:
        if token := credential_headers.token_in(headers, name):
            issuer = unverified_issuer(token)
            if those := [each for each in members if issuer in _issuers(each)]:
                owners[name] = those
    return owners


def _issuers(member: Authenticator) -> Sequence[str]:
    return member._issuers if isinstance(member, JWTAuthenticator) else ()
