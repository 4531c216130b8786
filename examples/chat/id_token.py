"""Check the ID token that a sign-in brings back."""

from collections.abc import Mapping
from typing import Any

from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry

from examples.chat.settings import ProviderSettings

# Our own list, so that a provider that offers `none` or HS256 cannot weaken the check.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_LEEWAY = 60


def verified_claims(
    answer: Mapping[str, Any], jwks: Any, nonce: str, settings: ProviderSettings
) -> Mapping[str, Any]:
    """The claims in the token endpoint's `answer`. Raises a JoseError if they are not for us."""
    registry = JWSRegistry(algorithms=[*_ALGORITHMS, "Ed25519"], strict_check_header=False)
    token = jwt.decode(answer["id_token"], KeySet.import_key_set(jwks), registry=registry)
    claims = CodeIDToken(
        token.claims,
        token.header,
        options={
            "iss": {"essential": True, "value": settings.issuer},
            "aud": {"essential": True, "value": settings.client_id},
        },
        params={
            "nonce": nonce,
            "client_id": settings.client_id,
            "access_token": answer["access_token"],
        },
    )
    claims.validate(leeway=_LEEWAY)
    return dict(claims)
