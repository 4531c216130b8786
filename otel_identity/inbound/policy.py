"""Which credentials a server accepts."""

from collections.abc import Iterable
from dataclasses import dataclass

from otel_identity import settings
from otel_identity.errors import ConfigurationError
from otel_identity.identity import Identity
from otel_identity.tokens import authenticator_list
from otel_identity.tokens.authenticator import Authenticator
from otel_identity.tokens.delegation import services
from otel_identity.tokens.keyring import own_keyring
from otel_identity.tokens.revocation import RevocationCheck


@dataclass(frozen=True)
class Policy:
    """A server's authentication options. Unset ones follow the process's settings."""

    authenticators: tuple[Authenticator, ...] = ()
    accept_baggage_token: bool | None = None
    revocation_checks: tuple[RevocationCheck, ...] = ()
    callers: frozenset[str] | None = None
    trust_trace: bool = True

    def inside(self, outer: "Policy | None") -> "Policy":
        """Combine this policy with `outer`. Whatever `outer` rejects is still rejected."""
        if outer is None or outer is self or outer == self:
            return self
        added = tuple(
            each for each in self.revocation_checks if each not in outer.revocation_checks
        )
        accept = self.accept_baggage_token
        if accept is None or outer.accept_baggage_token is False:
            accept = outer.accept_baggage_token
        authenticators = self.authenticators or outer.authenticators
        callers = outer.callers if self.callers is None else self.callers
        if callers is not None and outer.callers is not None:
            callers &= outer.callers
        checks, trust = outer.revocation_checks + added, self.trust_trace and outer.trust_trace
        return Policy(authenticators, accept, checks, callers, trust)

    def allows(self, identity: Identity) -> bool:
        """Whether `callers` allows the direct caller, which only a chain can identify."""
        return self.callers is None or not self.callers.isdisjoint(identity.actors[-1:])

    def check_settings(self) -> None:
        """Fail at start-up if no caller could ever be identified."""
        config = settings.current()
        keyring = own_keyring(config)
        services.check_settings(config)
        if self.callers is not None and config.delegation is None:
            raise ConfigurationError(
                "callers= needs delegation, as only a chain proves who calls. Set "
                "OTEL_IDENTITY_SERVICES and OTEL_IDENTITY_SERVICE_KEY_FILE."
            )
        if not (self.authenticators or config.passthrough_hosts):
            keyring.require_keys()


def checked_policy(
    authenticator: authenticator_list.OneOrMore | None = None,
    accept_baggage_token: bool | None = None,
    is_revoked: RevocationCheck | None = None,
    callers: Iterable[str] | None = None,
    trust_trace: bool | None = None,
) -> Policy:
    """Build a policy from a middleware's or interceptor's options. Raises ConfigurationError."""
    names = None if callers is None else frozenset(settings.split(callers))
    checks = (is_revoked,) if is_revoked else ()
    members = authenticator_list.checked(authenticator)
    policy = Policy(
        members, accept_baggage_token, checks, names, trust_trace is None or trust_trace
    )
    policy.check_settings()
    return policy


# For a request that meets no middleware of ours.
UNGUARDED = Policy()
