"""Carry a verified user and session through agents, tools and jobs."""

from otel_identity.errors import (
    AuthRequiredError,
    ConfigurationError,
    InsufficientScopeError,
    SealError,
)
from otel_identity.identity import Identity
from otel_identity.instrumentor import instrument, uninstrument
from otel_identity.jobs import resume, seal
from otel_identity.propagation.middleware import AuthMiddleware
from otel_identity.propagation.peer import trusted_peer
from otel_identity.propagation.propagator import IdentityPropagator
from otel_identity.propagation.refusals import as_refusal
from otel_identity.session import (
    get_identity,
    get_session_id,
    get_user_id,
    require_identity,
    set_user_session,
    set_user_session_from_token,
    user_session,
)
from otel_identity.telemetry.logs import LOG_FORMAT
from otel_identity.tokens.authenticator import Authenticator
from otel_identity.tokens.claim_mapping import ClaimMapping
from otel_identity.tokens.jwt_authenticator import JWTAuthenticator
from otel_identity.tokens.signing import create_token
from otel_identity.tokens.verifying import decode_token
from otel_identity.workspace import workspace_to_host_path

__all__ = [
    "LOG_FORMAT",
    "AuthMiddleware",
    "AuthRequiredError",
    "Authenticator",
    "ClaimMapping",
    "ConfigurationError",
    "Identity",
    "IdentityPropagator",
    "InsufficientScopeError",
    "JWTAuthenticator",
    "SealError",
    "as_refusal",
    "create_token",
    "decode_token",
    "get_identity",
    "get_session_id",
    "get_user_id",
    "instrument",
    "require_identity",
    "resume",
    "seal",
    "set_user_session",
    "set_user_session_from_token",
    "trusted_peer",
    "uninstrument",
    "user_session",
    "workspace_to_host_path",
]
