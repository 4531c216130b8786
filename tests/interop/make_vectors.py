"""Writes docs/test-vectors.json: `python -m tests.interop.make_vectors`.

Each verdict is stated here from the wire-format page, and none is computed by the library. The key
pairs are new on each run, and their private halves are never saved.
"""

import base64
import json
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from jwt.algorithms import get_default_algorithms

FILE = Path(__file__).parents[2] / "docs/test-vectors.json"
NOW = 1_800_000_000
PHRASE = "PUBLIC TEST DATA, NOT A SECRET: never use this phrase as a real key"
ACCENTED = "PUBLIC TEST DATA, NOT A SECRET: déjà vu"
ISSUER, AUDIENCE = "https://issuer.example", "agents"
ABSENT = object()

PAIRS = {
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "ES384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "ES512": lambda: ec.generate_private_key(ec.SECP521R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
}
PRIVATE = {name: generate() for name, generate in PAIRS.items()}
PUBLIC = {
    name: key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    for name, key in PRIVATE.items()
}
KEYS = {
    "HS256": {"JWT_SECRET": PHRASE},
    "HS256, accented": {"JWT_SECRET": ACCENTED},
    "HS256, no leeway": {"JWT_SECRET": PHRASE, "JWT_LEEWAY": "0"},
    "HS256, iss and aud": {"JWT_SECRET": PHRASE, "JWT_ISSUER": ISSUER, "JWT_AUDIENCE": AUDIENCE},
    "HS512": {"JWT_SECRET": PHRASE, "JWT_ALGORITHM": "HS512"},
    **{name: {"JWT_PUBLIC_KEY": pem} for name, pem in PUBLIC.items()},
    "PS256": {"JWT_PUBLIC_KEY": PUBLIC["RS256"], "JWT_ALGORITHM": "PS256"},
    "several": {"JWT_SECRET": PHRASE, "JWT_PUBLIC_KEY": PUBLIC["RS256"] + PUBLIC["EdDSA"]},
}


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def sign(payload, alg="HS256", key=PHRASE, header=None):
    header = {"alg": alg, "typ": "JWT"} if header is None else header
    signed = f"{b64(compact(header).encode())}.{b64(payload.encode())}"
    key = key.encode() if isinstance(key, str) else key
    return f"{signed}.{b64(get_default_algorithms()[alg].sign(signed.encode(), key))}"


def token(alg="HS256", key=PHRASE, header=None, **claims):
    claims = {"sub": "alice", "session_id": "s1", "exp": NOW + 900, **claims}
    return sign(compact({k: v for k, v in claims.items() if v is not ABSENT}), alg, key, header)


def token_of(size):
    """A good token of exactly this size. Base64 skips some lengths, so two parts are padded."""
    each = (
        token(header={"alg": "HS256", "pad": "x" * extra}, pad="x" * length)
        for extra in range(3)
        for length in range(size * 3 // 4 - 200, size)
    )
    return next(found for found in each if len(found) == size)


def user(user_id="alice", **fields):
    usual = {"session_id": "s1", "scopes": [], "roles": [], "type": "user", "attrs": {}}
    return {"user_id": user_id, **usual, **fields}


def nested(levels):
    return {"a": nested(levels - 1)} if levels else 1


def headers(name, baggage, expected, key="HS256", now=NOW, **extra):
    verdict = {"reason" if isinstance(expected, str) else "identity": expected}
    return {"name": name, "key": key, "now": now, "baggage": baggage, **extra, **verdict}


def case(name, value, expected, key="HS256", now=NOW):
    return headers(name, [f"identity.jwt={value}"], expected, key, now)


ALICE, GOOD, BOB = user(), token(), token(sub="bob")
MEMBER = f"identity.jwt={GOOD}"


def grammar():
    acme = {"tenant": "acme"}
    escaped = GOOD.replace(".", "%2E", 1).replace(".", "%2e")
    for name, baggage, expected, others in [
        ("the token alone", [MEMBER], ALICE, {}),
        ("the token first", [f"{MEMBER},tenant=acme"], ALICE, acme),
        ("the token last", [f"tenant=acme,{MEMBER}"], ALICE, acme),
        ("the token in a second header", ["tenant=acme", MEMBER], ALICE, acme),
        ("spaces and tabs", [f"tenant=acme \t, \tidentity.jwt\t = \t{GOOD} \t"], ALICE, acme),
        ("properties", [f"{MEMBER} ;ttl=1;flag"], ALICE, {}),
        ("a percent-encoded value", [f"identity.jwt={escaped}"], ALICE, {}),
        ("empty members", [f",,{MEMBER},,", ""], ALICE, {}),
        ("broken neighbours", [f'bare,=,a=%zz,b="open,{MEMBER}'], ALICE, None),
        ("200 neighbours", [",".join([*(f"k{n}=v" for n in range(200)), MEMBER])], ALICE, None),
        ("the same token twice", [MEMBER, f"{MEMBER};p"], ALICE, {}),
        ("the same token twice, once encoded", [f"{MEMBER},identity.jwt={escaped}"], ALICE, {}),
        ("two tokens", [f"{MEMBER},identity.jwt={BOB}"], "conflicting", {}),
        ("two tokens in two headers", [MEMBER, f"identity.jwt={BOB}"], "conflicting", {}),
        ("a token and rubbish", [f"{MEMBER},identity.jwt=x"], "conflicting", {}),
        ("a token and an empty value", [f"{MEMBER},identity.jwt="], "conflicting", {}),
        ("no header", [], "missing", {}),
        ("other baggage only", ["tenant=acme"], "missing", acme),
        ("unsigned ids", ["user.id=alice,session.id=s1"], "missing", None),
        ("the key in capitals", [f"Identity.JWT={GOOD}"], "missing", {}),
        ("a percent-encoded key", [f"identity%2Ejwt={GOOD},tenant=acme"], "missing", acme),
        ("a longer key", [f"x.{MEMBER},identity.jwt2={GOOD}"], "missing", {}),
        ("the token as a property", [f"a=b;{MEMBER},tenant=acme"], "missing", acme),
        ("the token inside a value", [f"a={MEMBER}"], "missing", {}),
        ("the token inside an encoded value", [f"a=identity%2Ejwt%3D{GOOD}"], "missing", {}),
        ("the key with no equals sign", ["identity.jwt"], "malformed", {}),
        ("an empty value", ["identity.jwt="], "malformed", {}),
        ("a quoted value", [f'identity.jwt="{GOOD}"'], "malformed", {}),
        ("a value encoded twice", [MEMBER[:13] + GOOD.replace(".", "%252E")], "malformed", {}),
        ("an encoded space, which is not trimmed", [f"{MEMBER}%20"], "malformed", {}),
        ("an encoded line feed", [f"{MEMBER}%0A"], "malformed", {}),
        ("a broken escape", [f"{MEMBER}%zz"], "malformed", {}),
    ]:
        yield headers(name, baggage, expected, **({} if others is None else {"others": others}))
    room = 64 * 1024 - len(MEMBER)
    yield headers("64 KiB of baggage", [MEMBER], ALICE, filler=room)
    yield headers("64 KiB of baggage and one byte", [MEMBER], "oversized", filler=room + 1)
    yield headers("too much baggage, and no token", [], "oversized", filler=64 * 1024 + 1)


def shapes():
    head, payload, signature = GOOD.split(".")
    yield case("a token of 4,083 bytes", token_of(4083), ALICE)
    yield case("a token of 4,084 bytes", token_of(4084), "oversized")
    for name, value in {
        "not a JWT": "alice",
        "two parts": f"{head}.{payload}",
        "four parts": f"{GOOD}.{signature}",
        "a kid that is a number": token(header={"alg": "HS256", "kid": 1}),
        "a header that is not JSON": f"{b64(b'nope')}.{payload}.{signature}",
        "a header that is a list": token(header=[]),
        "a payload that is not JSON": sign("nope"),
        "a payload that is a list": sign("[]"),
        "an unknown critical header": token(header={"alg": "HS256", "crit": ["x"], "x": 1}),
    }.items():
        yield case(name, value, "malformed")


def signatures():
    head, payload, signature = GOOD.split(".")
    for name, key in PRIVATE.items():
        yield case(name, token(name, key), ALICE, name)
        yield case(f"{name} by another key", token(name, PAIRS[name]()), "bad_signature", name)
    rs256, ps256 = (token(name, PRIVATE["RS256"]) for name in ("RS256", "PS256"))
    confused = token(key=PUBLIC["RS256"])
    yield case("HS256 by another key", token(key=ACCENTED), "bad_signature")
    yield case("a secret is its UTF-8 bytes", token(key=ACCENTED), ALICE, "HS256, accented")
    yield case("HS512 when allowed", token("HS512"), ALICE, "HS512")
    yield case("HS512 by default", token("HS512"), "bad_algorithm")
    yield case("HS256 when only HS512 is allowed", GOOD, "bad_algorithm", "HS512")
    yield case("PS256 when allowed", ps256, ALICE, "PS256")
    yield case("PS256 by default", ps256, "bad_algorithm", "RS256")
    yield case("RS256 with only a secret", rs256, "bad_algorithm")
    yield case("the public key as an HMAC secret", confused, "bad_algorithm", "RS256")
    yield case("the same, beside a real secret", confused, "bad_signature", "several")
    yield case("several keys: the secret", GOOD, ALICE, "several")
    yield case("several keys: the last PEM", token("EdDSA", PRIVATE["EdDSA"]), ALICE, "several")
    yield case("alg none", token("none", None), "bad_algorithm")
    yield case("alg in lower case", token(header={"alg": "hs256"}), "bad_algorithm")
    yield case("no alg", token(header={"typ": "JWT"}), "bad_algorithm")
    yield case("no typ", token(header={"alg": "HS256"}), ALICE)
    yield case("an unknown kid", token(header={"alg": "HS256", "kid": "other"}), ALICE)
    named = token("RS256", PRIVATE["RS256"], {"alg": "RS256", "kid": "other"})
    yield case("an unknown kid, with a public key", named, ALICE, "RS256")
    yield case("no signature", f"{head}.{payload}.", "bad_signature")
    yield case("a swapped payload", f"{head}.{BOB.split('.')[1]}.{signature}", "bad_signature")


def times():
    yield case("the last second of the leeway", GOOD, ALICE, now=NOW + 929)
    yield case("the end of the leeway", GOOD, "expired", now=NOW + 930)
    yield case("no leeway, before exp", GOOD, ALICE, "HS256, no leeway", NOW + 899)
    yield case("no leeway, at exp", GOOD, "expired", "HS256, no leeway", NOW + 900)
    yield case("a fractional exp", token(exp=NOW + 900.5), ALICE)
    yield case("the fraction of exp is dropped", token(exp=NOW - 29.5), "expired")
    for claim in ("iat", "nbf"):
        yield case(f"{claim} at the leeway", token(**{claim: NOW + 30}), ALICE)
        yield case(f"{claim} past the leeway", token(**{claim: NOW + 31}), "not_yet_valid")


def parties():
    yield case("iss and aud with none configured", token(iss="other", aud="other"), ALICE)
    yield case("iss and aud of the wrong type, with none configured", token(iss=1, aud=1), ALICE)
    for name, iss, aud, expected in [
        ("the right iss and aud", ISSUER, AUDIENCE, ALICE),
        ("aud in a list", ISSUER, ["other", AUDIENCE], ALICE),
        ("another iss", "https://other.example", AUDIENCE, "wrong_issuer"),
        ("part of the iss", ISSUER[:-1], AUDIENCE, "wrong_issuer"),
        ("iss as a list", [ISSUER], AUDIENCE, "wrong_issuer"),
        ("no iss", ABSENT, AUDIENCE, "wrong_issuer"),
        ("another aud", ISSUER, ["other"], "wrong_audience"),
        ("aud in a list with a number", ISSUER, [AUDIENCE, 1], "wrong_audience"),
        ("no aud", ISSUER, ABSENT, "wrong_audience"),
    ]:
        yield case(name, token(iss=iss, aud=aud), expected, "HS256, iss and aud")


def claims():
    rest = {"roles": ["admin", "editor"], "type": "service", "attrs": {"n": [1, None, True]}}
    yield case("every claim", token(scope="a b", **rest), user(scopes=["a", "b"], **rest))
    yield case("empty claims", token(scope="", roles=[], attrs={}), ALICE)
    yield case("spare spaces in scope", token(scope=" a  b "), user(scopes=["a", "b"]))
    yield case("a tab in scope", token(scope="a\tb"), user(scopes=["a\tb"]))
    twice = token(scope="a a", roles=["r", "r"])
    yield case("repeated scopes and roles", twice, user(scopes=["a"], roles=["r"]))
    yield case("other claims", token(email="a@example.com", jti="j1", extra=None), ALICE)
    yield case("a jti that is a number", token(jti=1), ALICE)
    yield case("any Unicode in sub", token(sub="Zoë, 李; 🙂"), user("Zoë, 李; 🙂"))
    yield case("any text in session_id", token(session_id="a b\n"), user(session_id="a b\n"))
    yield case("a sub of 512 bytes", token(sub="é" * 256), user("é" * 256))
    yield case("attrs 16 deep", token(attrs=nested(16)), user(attrs=nested(16)))
    room = 2200 - len(compact({"sub": "alice", "session_id": "s1", "attrs": {"a": ""}}))
    full = {"a": "x" * room}
    yield case("claims of 2,200 bytes", token(attrs=full, type="user", roles=[]), user(attrs=full))
    for name, value in {
        "claims of 2,201 bytes": token(attrs={"a": "x" * (room + 1)}),
        "a sub of 513 bytes": token(sub="é" * 256 + "x"),
        "a session_id of 513 bytes": token(session_id="x" * 513),
        "a type of 513 bytes": token(type="x" * 513),
        "half a surrogate pair in sub": token(sub="\ud800"),
        "half a surrogate pair in attrs": token(attrs={"a": "\ud800"}),
        "attrs 17 deep": token(attrs=nested(17)),
        "an exp too large for a double": sign('{"sub":"alice","session_id":"s1","exp":1e999}'),
    }.items():
        yield case(name, value, "invalid_claims")
    for claim, values in {
        "sub": [ABSENT, None, "", 7],
        "session_id": [ABSENT, None, "", 7],
        "exp": [ABSENT, None, str(NOW + 900), True],
        "iat": [None, str(NOW)],
        "nbf": [None, str(NOW)],
        "scope": [None, ["a"]],
        "roles": [None, "admin", [""], [7]],
        "type": [None, "", 7],
        "attrs": [None, [], "a"],
    }.items():
        for value in values:
            name = f"no {claim}" if value is ABSENT else f"{claim} is {compact(value)}"
            yield case(name, token(**{claim: value}), "invalid_claims")


def two_faults():
    strict = "HS256, iss and aud"
    yield case("forged and expired", token(key=ACCENTED, exp=1), "bad_signature")
    yield case("forged, and not JSON", sign("nope", key=ACCENTED), "bad_signature")
    yield case("expired and not yet valid", token(exp=1, nbf=NOW + 99), "not_yet_valid")
    yield case("expired, with the wrong iss", token(exp=1, iss="x", aud="x"), "expired", strict)
    yield case("the wrong iss and aud", token(iss="x", aud="x"), "wrong_issuer", strict)
    yield case("expired, with no session_id", token(exp=1, session_id=ABSENT), "expired")


if __name__ == "__main__":
    groups = (grammar, shapes, signatures, times, parties, claims, two_faults)
    about = "Public test data, described in wire-format.md. Never use these keys in a service."
    head = json.dumps({"about": about, "keys": KEYS}, indent=2).removesuffix("\n}")
    rows = ",\n".join(f"    {json.dumps(vector)}" for group in groups for vector in group())
    FILE.write_text(f'{head},\n  "vectors": [\n{rows}\n  ]\n}}\n')
