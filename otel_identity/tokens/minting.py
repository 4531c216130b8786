"""Tokens for an identity that arrived without one of ours."""

import copy
import math
import time
from typing import NamedTuple

import jwt

from otel_identity import settings
from otel_identity.errors import NOT_BY_OUR_KEYS, TokenError
from otel_identity.identity import Identity
from otel_identity.settings import Settings
from otel_identity.tokens.delegation.chains import Chain
from otel_identity.tokens.delegation.services import own_services
from otel_identity.tokens.jwks import KeysPendingError
from otel_identity.tokens.keyring import own_keyring
from otel_identity.tokens.keys import Key
from otel_identity.tokens.signing import sign
from otel_identity.tokens.verifying import own_verifier


class Minted(NamedTuple):
    token: str
    chain: Chain | None
    expires_at: float
    renew_at: float
    key: Key | None = None
    signed_at: float = 0

    def __repr__(self) -> str:
        return "<a token>"


class Mint:
    """Signs a token on first use, and again half-way through its life or when the key changes."""

    def __init__(
        self,
        identity: Identity,
        first: Minted | None = None,
        grace: float = 0,
        sealed_at: int | None = None,
    ) -> None:
        """`first` is used until its renewal time. A token may outlive the identity by `grace`."""
        self._identity = identity
        self._last = first
        self._sealed_at = sealed_at
        self._limit = math.inf if identity.expires_at is None else identity.expires_at + grace

    @property
    def expires_at(self) -> float:
        return self._limit if self._last is None else self._last.expires_at

    def narrowed_to(self, identity: Identity) -> "Mint":
        """Copy for a narrowed identity. A received chain is kept, because our link narrows it."""
        other, last = copy.copy(self), self._last
        other._identity = identity
        other._last = last if last and last.chain and last.chain.links else None
        return other

    def current(self) -> Minted:
        """Return a valid token, signing one if needed. Raises ConfigurationError if we cannot."""
        config = settings.current()
        key, now, last = own_keyring(config).signing_key(), time.time(), self._last
        # After the clock has been stepped back, our token would be "not yet valid".
        if last and last.signed_at - 1 <= now < last.renew_at and last.key in (key, None):
            return last
        expires_at, renew_at = now + config.token_lifetime, now + config.token_lifetime / 2
        if self._limit <= expires_at:
            expires_at, renew_at = self._limit, math.inf
        chain = new_chain(self._identity, expires_at, self._sealed_at)
        token = sign(self._identity, expires_at, chain)
        last = self._last = Minted(token, chain, expires_at, renew_at, key, now)
        return last


def new_chain(identity: Identity, expires_at: float, sealed_at: int | None = None) -> Chain | None:
    """Return a chain that starts at this service, or None if delegation is off."""
    config = settings.current()
    if config.delegation is None:
        return None
    deadline = int((sealed_at or time.time()) + config.seal_max_age)
    origin = own_services(config).name
    return Chain(identity, config.requires_chain, origin, int(expires_at), deadline, identity)


def is_our_token(credential: str, config: Settings) -> bool:
    """Whether our keys signed this token. Taken for a provider's, it would gain grace each hop."""
    try:
        # Check the claims first, so that a provider's key id never makes us fetch our own JWKS.
        if "session_id" not in jwt.decode(credential, options={"verify_signature": False}):
            return False
        own_verifier(config).identify(credential)
    except KeysPendingError:
        return True
    except TokenError as error:
        # The authenticator may allow another issuer or audience, or have run just before expiry.
        return error.reason not in NOT_BY_OUR_KEYS
    except (jwt.PyJWTError, ValueError):
        return False
    return True
