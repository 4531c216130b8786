"""Issue a complete credential for one call, outside any request, for curl and for tests."""

from otel_identity import settings
from otel_identity.identity import Identity
from otel_identity.tokens.delegation.chains import Credential
from otel_identity.tokens.delegation.extending import LinkSigner
from otel_identity.tokens.delegation.services import own_services
from otel_identity.tokens.minting import new_chain
from otel_identity.tokens.signing import sign


def issue(identity: Identity, expires_at: float, receiver: str | None = None) -> Credential:
    """Return a token and, with delegation on, a chain to `receiver` (default: this service)."""
    config, chain = settings.current(), new_chain(identity, expires_at)
    token = sign(identity, expires_at, chain)
    if chain is None:
        return token
    return LinkSigner(receiver or own_services(config).name).credential(
        config, token, chain, identity
    )
