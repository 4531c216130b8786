"""An identity, or nobody, together with the credentials that go with it."""

import math
import time
import weakref
from typing import Any, NamedTuple, NoReturn

from otel_identity import labels, settings
from otel_identity.errors import Reason, TokenError
from otel_identity.identity import Identity
from otel_identity.settings import Settings
from otel_identity.tokens import revocation
from otel_identity.tokens.keyring import own_keyring
from otel_identity.tokens.keys import Key
from otel_identity.tokens.signing import sign
from otel_identity.tokens.verifying import own_verifier

_FRESH_FOR = 60


class OpenRequest(NamedTuple):
    """How the propagator knows the request that a binding was made for."""

    headers: object
    host: str | None
    other_baggage: list[str]


class Binding:
    """What the context holds. With no `received` token, it mints and renews its own."""

    # Most bindings need few of these, so the defaults live on the class.
    reason: Reason | None = None  # why it is nobody
    detail = ""
    anonymous_session: str | None = None  # for spans and logs only
    bearer: str | None = None  # the caller's own credential, for passthrough_hosts
    sealed_at: int | None = None  # when the chain of jobs that led here began
    request: OpenRequest | None = None  # until its response starts
    left_in: int | None = None  # the task or thread in which its block has ended
    last_logged: tuple[weakref.ref[Any], dict[str, str]] | None = None
    _minted: tuple[str, float, Key | None] | None = None
    _span_attributes: dict[str, str] | None = None
    _log_fields: dict[str, str] | None = None

    def __init__(self, identity: Identity | None, received: str | None = None) -> None:
        self.identity = identity
        self._received = received

    def __repr__(self) -> str:
        return f"<Binding {'nobody' if self.identity is None else 'user'}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("A context that holds a user cannot be pickled. Store seal() instead.")

    def __deepcopy__(self, _memo: object) -> "Binding":
        return self

    @classmethod
    def refused(cls, error: TokenError) -> "Binding":
        binding = cls(None)
        binding.reason, binding.detail = error.reason, error.detail
        return binding

    @classmethod
    def missing(cls) -> "Binding":
        binding = cls(None)
        binding.reason, binding.detail = Reason.MISSING, "no token was sent"
        return binding

    @classmethod
    def verified(cls, token: str, config: Settings) -> "Binding":
        """For one of our tokens. Raises TokenError."""
        identity = own_verifier(config).identify(token)
        if config.is_revoked is not None:
            revocation.check(config.is_revoked, identity)
        return cls(identity, token)

    @classmethod
    def for_token(cls, token: str) -> "Binding":
        """The token's user, or nobody."""
        try:
            return cls.verified(token, settings.current())
        except TokenError as error:
            return cls.refused(error)

    @property
    def session_id(self) -> str | None:
        return self.identity.session_id if self.identity else self.anonymous_session

    @property
    def span_attributes(self) -> dict[str, str]:
        if self._span_attributes is None:
            user_id = self.identity.user_id if self.identity else None
            self._span_attributes = labels.span_attributes(user_id, self.session_id)
        return self._span_attributes

    @property
    def log_fields(self) -> dict[str, str]:
        if self._log_fields is None:
            user_id = self.identity.user_id if self.identity else None
            self._log_fields = labels.log_fields(user_id, self.session_id)
        return self._log_fields

    def token(self) -> str | None:
        """The token to send on. Raises ConfigurationError if one is needed and we cannot sign."""
        if self._received is not None or self.identity is None:
            return self._received
        config = settings.current()
        key, now = own_keyring(config).signing_key(), time.time()
        if self._minted is not None:
            token, renew_at, signed_with = self._minted
            if now < renew_at and signed_with in (key, None):
                return token
        expires_at, renew_at = now + config.token_lifetime, now + config.token_lifetime / 2
        if self.identity.expires_at is not None and self.identity.expires_at <= expires_at:
            expires_at, renew_at = self.identity.expires_at, math.inf
        token = sign(self.identity, expires_at)
        self._minted = token, renew_at, key
        return token

    def continue_from(self, request: "Binding") -> None:
        """For a job that starts in its request's process: use that token while it is fresh."""
        self.bearer = request.bearer
        if request.identity and request.identity.expires_at and (token := request.token()):
            self._minted = token, request.identity.expires_at - _FRESH_FOR, None

    def end(self) -> None:
        """Become nobody, in every context that still holds this binding."""
        self.identity = self._received = self._minted = self.bearer = None
        self._span_attributes = self._log_fields = self.last_logged = None
