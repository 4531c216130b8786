"""ID tokens that a sound provider never sends."""

import time

import pytest
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, KeySet, OctKey

from examples.chat.id_token import verified_claims
from examples.chat.settings import ProviderSettings

SETTINGS = ProviderSettings("https://idp.example", "chat", None, "openid", None, "sub")
KEY, OTHER_KEY = (ECKey.generate_key("P-256", {"kid": "one"}) for _ in range(2))


def check(key=KEY, algorithm="ES256", published=KEY, **changes):
    now = int(time.time())
    claims = {"iss": SETTINGS.issuer, "aud": "chat", "sub": "alice", "nonce": "n", "iat": now}
    claims = {k: v for k, v in (claims | {"exp": now + 600} | changes).items() if v is not None}
    token = jwt.encode({"alg": algorithm, "kid": "one"}, claims, key)
    jwks = KeySet([published]).as_dict(private=algorithm == "HS256")
    return verified_claims({"id_token": token, "access_token": "a"}, jwks, "n", SETTINGS)


@pytest.mark.parametrize("changes", [{}, {"aud": ["chat"]}, {"aud": ["chat", "b"], "azp": "chat"}])
def test_a_token_for_us_is_accepted(changes):
    assert check(**changes)["sub"] == "alice"


@pytest.mark.parametrize(
    "changes",
    [
        {"key": OTHER_KEY},
        {"iss": "https://other.example"},
        {"aud": "other"},
        {"aud": "other", "azp": "chat"},
        {"aud": ["chat", "other"], "azp": "other"},
        {"nonce": "other"},
        {"nonce": None},
        {"exp": 1},
        {"exp": None},
        {"at_hash": "other"},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_any_other_is_refused(changes):
    with pytest.raises(JoseError):
        check(**changes)


def test_a_shared_secret_is_refused_even_if_the_provider_publishes_it():
    secret = OctKey.generate_key(256, {"kid": "one"})
    with pytest.raises(JoseError):
        check(secret, "HS256", secret)
