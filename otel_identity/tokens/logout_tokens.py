"""Check a provider's logout token, by OpenID Connect Back-Channel Logout 1.0, section 2.6."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from otel_identity import settings
from otel_identity.errors import ConfigurationError, IdentityError, Reason, TokenError
from otel_identity.identity import check_id
from otel_identity.tokens import kinds
from otel_identity.tokens.claim_mapping import find
from otel_identity.tokens.jwt_authenticator import JWTAuthenticator
from otel_identity.tokens.kinds import Claims
from otel_identity.tokens.memo import Memo

_EVENT = "http://schemas.openid.net/event/backchannel-logout"
_REMEMBERED = 4096


class Logout(NamedTuple):
    """A verified logout. The ids match those of the user's `Identity`, and at least one is set."""

    user_id: str | None
    session_id: str | None
    name: bytes  # identifies the token, so that a replay is ignored


class LogoutTokens:
    def __init__(self, authenticator: JWTAuthenticator, audience: Iterable[str] | None) -> None:
        if not isinstance(authenticator, JWTAuthenticator) or not authenticator._issuers:
            raise ConfigurationError(
                "backchannel_logout needs one JWTAuthenticator that has an issuer. With several "
                "providers, give each its own address."
            )
        self._authenticator = authenticator
        self._audience = settings.split(audience or authenticator._audience)
        if not self._audience:
            raise ConfigurationError("Give backchannel_logout the sign-in client's id as audience.")
        self._verifier = authenticator._verifier.for_any_audience()
        self._handled = Memo[bool](_REMEMBERED)

    def read(self, token: str) -> Logout | None:
        """Verify a logout token. Returns None if it was already handled. Raises TokenError."""
        claims = self._verifier.signed_claims(token)
        if not any(each in kinds.audiences(claims) for each in self._audience):
            raise TokenError(
                Reason.WRONG_AUDIENCE,
                "its aud is not a configured audience. Pass the sign-in client's id as audience",
            )
        try:
            _check_kind(claims)
            user_id, session_id = self._ids(claims)
        except IdentityError as error:
            raise TokenError(Reason.INVALID_CLAIMS, str(error)) from None
        name = hashlib.sha256(ascii([claims["iss"], claims["jti"]]).encode()).digest()
        return None if self._handled.get(name) else Logout(user_id, session_id, name)

    def mark_handled(self, logout: Logout) -> None:
        self._handled.put(logout.name, True)

    def _ids(self, claims: Claims) -> tuple[str | None, str | None]:
        mapping = self._authenticator._mapping
        named = find(claims, mapping.id_claim)
        user_id = f"{mapping.id_prefix}{named}" if type(named) in (str, int) and named else None
        reads_sid = mapping.session_claim == "sid" or (
            mapping.session_claim == "session_id" and self._authenticator._issuer is not None
        )
        # If our session id is not the provider's `sid`, we can only sign out the whole user.
        session_id = claims.get("sid") if reads_sid else None
        if user_id is None and session_id is None:
            raise IdentityError(
                f"it has no {mapping.id_claim}, nor a sid that is read as the session"
            )
        for name, value in (("sub", user_id), ("sid", session_id)):
            if value is not None:
                check_id(name, value)
        return user_id, session_id


def _check_kind(claims: Claims) -> None:
    events = claims.get("events")
    if not isinstance(events, Mapping) or not isinstance(events.get(_EVENT), Mapping):
        raise IdentityError("it is not a logout token")
    if "nonce" in claims:
        raise IdentityError("it has a nonce, as only an ID token may")
    if missing := [name for name in ("iat", "jti") if name not in claims]:
        raise IdentityError(f"it has no {missing[0]}")
