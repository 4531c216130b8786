"""The fuzz targets hold for their seeds, and for the kinds of input that fuzzing has found."""

import json
import time

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from fuzz import targets
from otel_identity import ConfigurationError, SealError, instrument, resume


@pytest.mark.parametrize("target", targets.TARGETS.values(), ids=targets.TARGETS)
def test_each_target_holds_for_its_seeds(target):
    seeds = target.seeds()
    assert seeds
    for seed in seeds:
        target.check(seed)


def test_a_key_whose_length_does_not_fit_its_curve_is_a_configuration_error(tmp_path):
    says_ed448 = bytes.fromhex("302e020100300506032b657104220420")
    (tmp_path / "key").write_bytes(says_ed448 + b"\xff" * 32)
    with pytest.raises(ConfigurationError, match="key_file"):
        instrument(key_file=tmp_path / "key")


def test_a_certificate_of_an_unknown_version_is_a_configuration_error(tmp_path):
    der = targets.certificate().public_bytes(Encoding.DER)
    (tmp_path / "key").write_bytes(der.replace(b"\xa0\x03\x02\x01\x02", b"\xa0\x03\x02\x01\x07", 1))
    with pytest.raises(ConfigurationError, match="key_file"):
        instrument(key_file=tmp_path / "key")


@pytest.mark.parametrize(
    "odd",
    [{"at": 10**400}, {"at": float("nan")}, {"traceparent": 7}],
    ids=["a huge time", "a time that never ages", "a traceparent that is no text"],
)
def test_a_signed_seal_with_an_odd_field_is_a_seal_error(odd):
    fields = {"job": "j", "at": int(time.time()), "identity": {"sub": "a", "session_id": "s"}}
    with resume(targets.signed_seal(json.dumps(fields).encode()), "j") as identity:
        assert identity.user_id == "a"
    sealed = targets.signed_seal(json.dumps({**fields, **odd}).encode())
    with pytest.raises(SealError, match="invalid_claims"), resume(sealed, "j"):
        pass


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("claim_mapping", b"null"),
        ("hosts", b"*.a\nb.a.."),
        ("jwks", b'{"kty":"OKP","alg":"none"}'),
        ("directory", b'{"service":"a","kty":"OKP","alg":"none"}'),
        ("directory", b"{'service':'a','kty':'OKP',b'bytes':1}"),
        ("directory", b"{'service':'a','kty':'OKP','inner':{(1,):1,'text':2}}"),
        ("headers", b"authorization: Bearer x\nauthorization:"),
        ("headers", b"authorization: Bearer \nauthorization: "),
    ],
)
def test_a_finding_stays_fixed(name, found):
    targets.TARGETS[name].check(found)
