"""The other tests rely on a warm program behaving as one that was started anew."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support.processes import CHILD_START
from tests.support.warm_start import warm_server

PROGRAM = """
import os, signal, sys, time
print(sorted({"mcp", "otel_identity"} & sys.modules.keys()), os.environ["WORD"], os.getcwd())
os.write(int(sys.argv[1]), sys.stdin.readline().encode())
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print("ready", file=sys.stderr)
time.sleep(170)
"""


@pytest.fixture(scope="module")
def address():
    if "WARM_SERVER" in os.environ:
        yield os.environ["WARM_SERVER"]
    else:
        with warm_server() as own:
            yield own


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGTERM, 7), (signal.SIGKILL, -9)])
@pytest.mark.parametrize(("env", "loaded"), [({}, ["mcp"]), ({"OTEL_PROPAGATORS": "none"}, [])])
def test_it_has_its_callers_surroundings_and_end(address, tmp_path, env, loaded, stop, code):
    (tmp_path / "mcp_tools.py").write_text(PROGRAM)
    env = env | {"PYTHONPATH": CHILD_START, "PYTHONUNBUFFERED": "1", "WARM_SERVER": address}
    ours, theirs = os.pipe()
    with (
        open(ours) as extra,
        subprocess.Popen(
            [sys.executable, "mcp_tools.py", str(theirs)],
            env=env | {"WORD": "hi"},
            cwd=tmp_path,
            pass_fds=[theirs],
            text=True,
            **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
        ) as process,
    ):
        os.close(theirs)
        print("a line", file=process.stdin, flush=True)
        first = process.stderr.readline()
        process.send_signal(stop)
        # Each read returns only once the program itself has ended.
        assert (first, extra.read()) == ("ready\n", "a line\n")
        assert process.stdout.read() == f"{loaded} hi {tmp_path}\n"
    assert process.returncode == code
