"""Decide who sent a request, from that request's own headers."""

import dataclasses
import secrets
from dataclasses import dataclass
from functools import cached_property

from otel_identity import settings
from otel_identity.binding import Binding
from otel_identity.errors import IdentityError, Reason, TokenError
from otel_identity.identity import Identity
from otel_identity.propagation import baggage
from otel_identity.propagation.headers import SESSION_ID, RawHeaders, as_dict
from otel_identity.tokens import authenticator as authenticators
from otel_identity.tokens import revocation, waiting
from otel_identity.tokens.authenticator import Authenticator, bearer_token
from otel_identity.tokens.keyring import own_keyring


@dataclass(frozen=True)
class Policy:
    """Which credentials a middleware accepts. The default follows the process's settings."""

    authenticator: Authenticator | None = None
    accept_baggage_token: bool | None = None
    revocation_checks: tuple[revocation.RevocationCheck, ...] = ()

    def inside(self, outer: "Policy | None") -> "Policy":
        """This policy behind `outer`. What the outer one refuses stays refused."""
        if outer is None or outer == self:
            return self
        added = tuple(
            each for each in self.revocation_checks if each not in outer.revocation_checks
        )
        accept = self.accept_baggage_token
        if accept is None or outer.accept_baggage_token is False:
            accept = outer.accept_baggage_token
        authenticator = outer.authenticator if self.authenticator is None else self.authenticator
        return Policy(authenticator, accept, outer.revocation_checks + added)

    async def check_revocation(self, identity: Identity | None) -> None:
        if identity is not None:
            for is_revoked in self.revocation_checks:
                await revocation.check_async(is_revoked, identity)

    def check_settings(self) -> None:
        """Fail at start-up if nobody could ever be identified."""
        config = settings.current()
        keyring = own_keyring(config)
        if self.authenticator is not None:
            if not isinstance(self.authenticator, Authenticator):
                raise TypeError("An authenticator needs authenticate() and security_schemes().")
        elif not config.passthrough_hosts:
            keyring.require_keys()


DEFAULT_POLICY = Policy()


class Credentials:
    """What one request presents. `headers` is the request's own, less the baggage token."""

    def __init__(self) -> None:
        self.headers: RawHeaders | None = None
        self.by_name: dict[str, str] = {}
        self.other_baggage: list[str] = []
        self._sent: str | TokenError | None = None
        self._token: str | TokenError | None = None  # `_sent`, where the policy accepts one

    def read(self, headers: RawHeaders) -> RawHeaders:
        """Take the token out of `headers`, and return what is left."""
        rest = [item for item in headers if item[0].lower() != b"baggage"]
        others: list[str] = []
        if len(rest) < len(headers):
            token, others = baggage.split(v for name, v in headers if name.lower() == b"baggage")
            if token is not None:
                self._sent = token
            if others:
                rest.append((b"baggage", baggage.join(None, others).encode()))
        self.headers, self.by_name, self.other_baggage = list(rest), as_dict(rest), others
        return rest

    @property
    def has_token(self) -> bool:
        return self._token is not None

    @cached_property
    def _unsigned_session(self) -> str:
        given = self.by_name.get("x-session-id", "")
        return given if SESSION_ID.fullmatch(given) else secrets.token_hex(8)

    async def judge(self, policy: Policy) -> Binding:
        """Never raises: bad input is nobody, with the reason."""
        config = settings.current()
        accept = policy.accept_baggage_token
        accept = config.accept_baggage_token if accept is None else accept
        self._token = self._sent if accept else None
        try:
            binding = await waiting.settle(lambda: self._identify(policy.authenticator))
            await policy.check_revocation(binding.identity)
        except TokenError as error:
            binding = Binding.refused(error)
        if binding.identity is None:
            binding.anonymous_session = self._unsigned_session
        if config.passthrough_hosts and binding.reason is not Reason.REVOKED:
            binding.bearer = bearer_token(self.by_name)
        return binding

    def adopt(self, identity: Identity) -> Binding:
        """Bind what an outside credential proved. Later hops get a token of our own."""
        if not identity.session_id:
            try:
                identity = dataclasses.replace(identity, session_id=self._unsigned_session)
            except IdentityError as error:
                raise TokenError(Reason.INVALID_CLAIMS, str(error)) from None
        revocation.check(settings.current().is_revoked, identity)
        return Binding(identity)

    async def _identify(self, authenticator: Authenticator | None) -> Binding:
        config = settings.current()
        if isinstance(self._token, TokenError):
            raise self._token
        if self._token is not None:
            return Binding.verified(self._token, config)
        if authenticator is not None:
            identity = await authenticators.run(authenticator, self.by_name)
            return self.adopt(identity) if identity else Binding.missing()
        bearer = bearer_token(self.by_name)
        if bearer is None or own_keyring(config).is_empty:
            return Binding.missing()
        return Binding.verified(bearer, config)
