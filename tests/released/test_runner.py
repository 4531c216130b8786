"""The rules by which `make released` leaves tests out. The releases' tests do not run here."""

import json
import os
import subprocess
import sys

import pytest

from tests.released.__main__ import faults_in
from tests.released.unpacking import INSIDE, hide_private, public_names, unpack
from tests.support.deadline import DEADLINE

PUBLIC = public_names('API = {"otel_identity": {"get_user_id": "()"}}')


def uses_in(program, folder):
    """The private names that a program uses, in a process of its own."""
    (folder / "private_names.py").write_text((INSIDE / "private_names.py").read_text())
    (uses := folder / "private-uses.txt").touch()
    command = [sys.executable, "-c", hide_private(program, PUBLIC)]
    env = {**os.environ, "PYTHONPATH": str(folder)}
    result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=DEADLINE)
    names = [json.loads(line)[1] for line in uses.read_text().splitlines()]
    assert "PrivateNameError" in result.stderr if names else result.returncode == 0, result.stderr
    return names


@pytest.mark.parametrize(
    "program",
    [
        "from otel_identity.gone import name as other; other()",
        "from otel_identity import (\n    get_user_id,  # public\n    gone,\n)\ngone.name",
        "import otel_identity.gone as module; module.name = 1",
        "import otel_identity.gone; otel_identity.gone.name",
        "import sys; sys.modules['otel_identity.gone'].name = 1",
        "import importlib; importlib.import_module('otel_identity.gone').name",
        "from unittest import mock; mock.patch('otel_identity.gone.name').start()",
        "import pytest; pytest.MonkeyPatch().setattr('otel_identity.gone.name', 1)",
        "exec('from otel_identity.gone import name; name()')",
    ],
)
def test_each_way_to_use_a_private_name_is_noted(program, tmp_path):
    assert uses_in(program, tmp_path)[0].startswith("otel_identity.gone")


def test_an_import_alone_is_no_use_and_public_names_are_real(tmp_path):
    program = "from otel_identity import get_user_id, gone; assert get_user_id() is None"
    assert uses_in(program, tmp_path) == []


def test_a_use_that_is_still_being_written_is_not_read(tmp_path):
    (tmp_path / "private-uses.txt").write_text('["test_one", "gone"]\n["test_t')
    module = {"__file__": str(tmp_path / "private_names.py")}
    exec((INSIDE / "private_names.py").read_text(), module)
    assert module["noted_uses"]() == [["test_one", "gone"]]


def test_public_code_stays_as_it_was():
    program = "from otel_identity import get_user_id\nspan.get('otel_identity.reason')"
    assert hide_private(program, PUBLIC) == program


@pytest.mark.parametrize(
    ("outcome", "listed", "fault"),
    [
        ("passed", {"a.py::test_gone": ""}, "matches no test"),
        ("left out", {"a.py::test_one": ""}, "Only 0 tests ran"),
        ("skipped", {}, "skipped itself"),
    ],
)
def test_a_run_cannot_pass_by_checking_less(outcome, listed, fault):
    results = {"a.py::test_one[1]": {"outcome": outcome, "detail": ""}}
    assert fault in next(faults_in(results, listed, floor=1))


def test_a_missing_release_is_a_failure(tmp_path):
    with pytest.raises(SystemExit, match="Cannot read release"):
        unpack("0" * 40, tmp_path)
