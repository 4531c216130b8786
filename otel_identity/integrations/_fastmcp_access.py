"""Our identity, in the form that FastMCP's and the MCP SDK's own auth helpers read."""

import hashlib
import json

from fastmcp.server.auth import AccessToken
from mcp.server.auth.middleware.bearer_auth import AuthenticatedUser

from otel_identity import labels
from otel_identity.identity import Identity, to_claims


def authenticated_user(identity: Identity) -> AuthenticatedUser:
    claims = to_claims(identity)
    digest = hashlib.sha256(json.dumps(claims, sort_keys=True).encode()).hexdigest()
    # FastMCP writes one or the other of these two to spans, depending on its version.
    recorded = labels.user_hash(identity.user_id) or identity.user_id
    access = AccessToken(
        # FastMCP prints, stores and partitions caches by this field, so it is a name for the
        # identity and no credential.
        token=f"otel-identity:{digest}",
        client_id=recorded,
        subject=recorded,
        scopes=list(identity.scopes),
        claims=claims,
    )
    return AuthenticatedUser(access)
