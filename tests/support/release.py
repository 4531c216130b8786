"""The last release, taken from git."""

import os
import subprocess

import pytest

from tests.support.peers import ROOT, program

RELEASE = "ffb0be6"


def unpack(folder):
    """A PYTHONPATH that has it in place of this one. A missing commit is a skip, but not in CI."""
    if not (ROOT / ".git").exists() or _git("rev-parse", "-q", "--verify", RELEASE).returncode == 1:
        stop = pytest.fail if os.environ.get("REQUIRE_PEERS") == "1" else pytest.skip
        stop("this checkout lacks the last release's commit")
    archive = _git("archive", RELEASE, "otel_identity")
    assert archive.returncode == 0, archive.stderr
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return f"{folder}:{ROOT}"


def _git(*arguments):
    return subprocess.run([program("git"), *arguments], cwd=ROOT, capture_output=True)
