"""What a release's code gets in place of a private name, in whichever process it runs.

`otel_identity__hosts__HostList` here stands for `otel_identity.hosts.HostList`. Importing it is
harmless. Using it raises, and is noted in a file, so that the test is left out even if the error
was caught or was in another process.
"""

import dis
import hashlib
import json
import os
import re
import secrets
import sys
from importlib import metadata
from pathlib import Path

USES = Path(__file__).with_name("private-uses.txt")
# The test or the shared fixture that is running. A child process keeps the one that started it.
OWNER = "RELEASED_TEST_OWNER"
# While pytest imports a test file, a use gives another placeholder, so its other tests survive.
collecting = False


class PrivateNameError(Exception):
    pass


class Placeholder:
    def __init__(self, name):
        vars(self)["private_name"] = name

    def __repr__(self):
        return f"<{self.private_name}>"

    def __getattr__(self, name):
        if name.startswith(("__", "_pytest")) or name == "pytestmark":  # pytest's probes
            raise AttributeError(name)
        dotted = f"{self.private_name}.{name}"
        return SUBSTITUTES.get(dotted) or Placeholder(dotted)._use()

    def __iter__(self):
        """As many placeholders as `a, b = …` wants, or else one."""
        caller = sys._getframe(1)
        steps = dis.get_instructions(caller.f_code)
        step = next((each for each in steps if each.offset == caller.f_lasti), None)
        return iter([self._use()] * (step.arg if step and step.opname == "UNPACK_SEQUENCE" else 1))

    def __str__(self):
        return repr(self._use())

    def _use(self, *args, **options):
        if collecting:
            return self
        with USES.open("a") as file:
            file.write(json.dumps([os.environ.get(OWNER), self.private_name]) + "\n")
        raise PrivateNameError(self.private_name)

    __call__ = __setattr__ = __delattr__ = __getitem__ = __setitem__ = __contains__ = _use
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __add__ = __radd__ = _use
    __instancecheck__ = _use
    __hash__ = object.__hash__


def noted_uses():
    """Each use so far, as its owner and the name. Another worker may be half-way through a line."""
    *whole_lines, _ = USES.read_text().split("\n")
    return [json.loads(line) for line in whole_lines]


def __getattr__(name):
    if not name.startswith("otel_identity"):
        raise AttributeError(name)
    dotted = name.replace("__", ".")
    return SUBSTITUTES.get(dotted) or Placeholder(dotted)


def _new_pair(algorithm):
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

    key = {
        "RS256": lambda: rsa.generate_private_key(65537, 2048),
        "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
        "EdDSA": ed25519.Ed25519PrivateKey.generate,
    }[algorithm]()
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    public = key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
    return private.decode(), public.decode()


def _public_jwk(algorithm, key):
    """Its `kid` is the RFC 7638 thumbprint."""
    import jwt

    full = jwt.get_algorithm_by_name(algorithm).to_jwk(key, as_dict=True)
    jwk = {name: full[name] for name in ("crv", "e", "kty", "n", "x", "y") if name in full}
    digest = hashlib.sha256(json.dumps(jwk, separators=(",", ":")).encode()).digest()
    kid = jwt.utils.base64url_encode(digest).decode()
    return {**jwk, "kid": kid, "use": "sig", "alg": algorithm}


class _Binding(Placeholder):
    """Who is bound in a context, as the public API tells it. The rest of a binding is private."""

    def __init__(self, bound_in=None):
        from opentelemetry import context

        from otel_identity import get_identity

        super().__init__("otel_identity.session.current_binding")
        token = context.attach(context.get_current() if bound_in is None else bound_in)
        vars(self)["identity"] = get_identity()
        context.detach(token)

    def __deepcopy__(self, memo):
        return self._use()


def _version_of(distribution):
    return tuple(map(int, re.findall(r"\d+", metadata.version(distribution))[:3]))


def _command(arguments):
    (script,) = metadata.entry_points(group="console_scripts", name="otel-identity")
    return script.load()(arguments)


# Hundreds of tests of public behaviour use a private name only to set the scene: to make a key, to
# read a library's version or a context's user, or to run the command.
SUBSTITUTES = {
    "otel_identity.cli.main": _command,
    "otel_identity.session.current_binding": _Binding,
    "otel_identity.tokens.key_generation.new_pair": _new_pair,
    "otel_identity.tokens.key_generation.new_secret": lambda: secrets.token_hex(32),
    "otel_identity.tokens.keys.public_jwk": _public_jwk,
    "otel_identity.wrapping.rows.version_of": _version_of,
}
