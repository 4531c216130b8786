"""Recognise public and private keys. One mistaken for a shared secret would let anyone sign."""

import base64
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cryptography import x509
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from otel_identity.errors import ConfigurationError
from otel_identity.tokens import jwk_text, key_text
from otel_identity.tokens.key_layers import Layer, layers

_DER_READERS: tuple[Callable[[bytes], Any], ...] = (
    serialization.load_der_public_key,
    lambda der: serialization.load_der_private_key(der, password=None),
    lambda der: x509.load_der_x509_certificate(der).public_key(),
)
# Byte patterns of key formats that we do not read, and of damaged keys.
_TRACES = re.compile(
    rb"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01"  # DER's name for RSA, and for PKCS#7 and PKCS#12
    rb"|\x30\x82..(\x02\x01\0)?\x02\x82[\x01-\x04]\x01\0|\x30\x81\x89\x02\x81\x81\0"  # PKCS#1
    rb"|\x06\x07\x2a\x86\x48\xce"  # for EC and DSA
    rb"|\x30\x05\x06\x03\x2b\x65[\x6e-\x71]"  # for Ed25519 and its kin
    rb"|\0\0\0.(ssh-(rsa|dss|ed)|ecdsa-sha2-|sk-)|(ssh-\w+|nistp\d+|openssh\.com)\sAAAA"
    rb"|openssh-key-v1|<(\w+:)?(RSA|DSA|EC)KeyValue",
    re.DOTALL,
)
_CURVES = (ec.SECP256R1(), ec.SECP384R1(), ec.SECP521R1(), ec.SECP256K1())


def read(name: str, layer: Layer) -> list[Any]:
    """Return the layer's DER or PEM keys. Raises ConfigurationError for a damaged one."""
    return _der(name, layer.raw) or _pem(name, layer.text)


def is_in(secret: bytes) -> bool:
    """Whether `secret` contains a public or private key, in any encoding that we can detect."""
    return any(map(_shows_a_key, layers(secret, also_parts=True)))


def _shows_a_key(layer: Layer) -> bool:
    if _TRACES.search(layer.raw) or jwk_text.has_key_of_a_pair(layer.text):
        return True
    if layer.raw.startswith(
        b"\x04"
    ):  # Uncompressed points only: random bytes can look like a compressed point.
        for curve in _CURVES:
            with suppress(ValueError, UnsupportedAlgorithm):
                return bool(ec.EllipticCurvePublicKey.from_encoded_point(curve, layer.raw))
    try:
        return bool(read("", layer))
    except ConfigurationError:
        return True


def _pem(name: str, text: str) -> list[Any]:
    found = key_text.pem_blocks(text)
    blocks = [block for block in found if block[0] != "EC PARAMETERS"]
    if text.count("-----BEGIN") > len(found) or (
        not blocks and re.search(r"(BEGIN|END) [A-Z ]{0,64}(KEY|CERTIFICATE)", text)
    ):
        raise ConfigurationError(
            f"{name} has a PEM key that is cut short, or whose -----BEGIN or -----END line is "
            "damaged. Quote a value that has several lines."
        )
    pairs = []
    for label, body in blocks:
        if "ENCRYPTED" in label or body.startswith("Proc-Type"):
            raise _encrypted(name)
        if not (keys := _der(name, _base64(body))):
            raise ConfigurationError(
                f"{name} has a {label} block that is damaged, or is not PKCS#1, PKCS#8 or X.509."
            )
        pairs += keys
    return pairs


def _base64(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        return b""


def _der(name: str, der: bytes) -> list[Any]:
    if der.startswith(b"\x30"):
        for reader in _DER_READERS:
            try:
                with suppress(ValueError, UnsupportedAlgorithm, InternalError, x509.InvalidVersion):
                    return [reader(der)]
            except TypeError:
                raise _encrypted(name) from None
    return []


def _encrypted(name: str) -> ConfigurationError:
    return ConfigurationError(f"{name} is encrypted. Remove the passphrase with `openssl pkey`.")
