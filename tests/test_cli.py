import subprocess
import sys
from pathlib import Path

from otel_identity import create_token, decode_token


def run(*args, stdin=""):
    command = [Path(sys.executable).with_name("otel-identity"), *args]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=60)


def test_keygen_prints_a_new_usable_secret(monkeypatch):
    first, second = run("keygen").stdout, run("keygen").stdout
    assert first != second
    monkeypatch.setenv("JWT_SECRET", first)
    assert decode_token(create_token("alice", "s1"))["sub"] == "alice"
