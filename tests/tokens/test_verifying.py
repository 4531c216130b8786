import math
import time
import traceback

import jwt
import pytest

from otel_identity import ConfigurationError, create_token, decode_token
from tests.support.tokens import BAD_TOKENS, assert_no_token, foreign


def test_any_jwt_library_reads_and_writes_our_token(secret):
    claims = jwt.decode(create_token("alice", "s1", expires_in=60), secret, ["HS256"])
    assert (claims["sub"], claims["session_id"]) == ("alice", "s1")
    assert claims["exp"] - claims["iat"] in (59, 60)
    assert decode_token(foreign(iss="any", aud="any", extra=1))["extra"] == 1


@pytest.mark.parametrize("reason", BAD_TOKENS)
def test_a_bad_token_raises_with_its_reason_and_without_itself(reason):
    token = BAD_TOKENS[reason]()
    with pytest.raises(jwt.InvalidTokenError) as caught:
        decode_token(token)
    assert caught.value.reason == reason
    assert_no_token(repr(caught.value), traceback.format_exception(caught.value))


def test_pyjwts_own_exceptions_still_match():
    with pytest.raises(jwt.ExpiredSignatureError):
        decode_token(create_token("alice", "s1", expires_in=-60))


@pytest.mark.parametrize(
    "claims",
    [
        {"sub": None}, {"sub": ""}, {"sub": 7}, {"session_id": ["s"]}, {"exp": None},
        {"exp": "9999999999"}, {"scope": ["admin"]}, {"roles": "admin"}, {"attrs": []},
        {"type": 1}, {"exp": float("inf")}, {"sub": "\ud800"},
    ],
)  # fmt: skip
def test_a_signed_token_of_the_wrong_shape_is_refused(claims):
    with pytest.raises(jwt.InvalidTokenError):
        decode_token(foreign(**claims))


def reason_for(token):
    with pytest.raises(jwt.InvalidTokenError) as caught:
        decode_token(token)
    assert_no_token(traceback.format_exception(caught.value))
    return caught.value.reason


@pytest.mark.parametrize("name", ["exp", "iat", "nbf"])
@pytest.mark.parametrize(
    "value",
    ["1", "9999999999", "soon", True, False, None, [], math.nan, math.inf, 10**400, -(10**400)],
    ids=lambda value: repr(value)[:12],
)
def test_a_time_that_is_no_number_is_named_first_but_only_if_well_signed(
    secret, monkeypatch, name, value
):
    claims = {"sub": "alice", "session_id": "s1", "exp": int(time.time()) + 60, name: value}
    assert reason_for(jwt.encode(claims, secret)) == "invalid_claims"
    assert reason_for(jwt.encode({**claims, "exp": 1, name: value}, secret)) == "invalid_claims"
    assert reason_for(jwt.encode(claims, "another key" * 4)) == "bad_signature"
    assert reason_for(jwt.encode(claims, secret) + "!") == "malformed"
    monkeypatch.setenv("JWT_ISSUER", "ours")
    assert reason_for(jwt.encode(claims, secret)) == "invalid_claims"


@pytest.mark.parametrize("token", [None, 7, b"a.b.c", "", "..", "é.é.é", "e30.e30.", "W10.e30.x"])
def test_garbage_is_an_invalid_token_too(token):
    with pytest.raises(jwt.InvalidTokenError):
        decode_token(token)


def test_the_token_does_not_choose_the_algorithm():
    with pytest.raises(jwt.InvalidTokenError, match="bad_algorithm"):
        decode_token(foreign(algorithm="HS512"))


def test_leeway_is_thirty_seconds_unless_set(monkeypatch):
    token = foreign(exp=int(time.time()) - 10, iat=int(time.time()) + 10)
    assert decode_token(token)["sub"] == "alice"
    monkeypatch.setenv("JWT_LEEWAY", "0")
    with pytest.raises(jwt.InvalidTokenError):
        decode_token(token)


@pytest.mark.parametrize(("claim", "name"), [("iss", "issuer"), ("aud", "audience")])
def test_a_configured_issuer_or_audience_is_written_and_required(monkeypatch, claim, name):
    monkeypatch.setenv(f"JWT_{name.upper()}", "ours")
    assert decode_token(create_token("alice", "s1"))[claim] == "ours"
    for other in ("theirs", "our", None):
        with pytest.raises(jwt.InvalidTokenError, match=f"wrong_{name}"):
            decode_token(foreign(**{claim: other}))


def test_there_is_no_default_secret(monkeypatch):
    token = foreign()
    monkeypatch.delenv("JWT_SECRET")
    for action in (lambda: create_token("alice", "s1"), lambda: decode_token(token)):
        with pytest.raises(ConfigurationError, match="otel-identity keygen"):
            action()
