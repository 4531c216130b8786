"""A plug-in for `make test`: the servers that tests start share one import of the frameworks.

That import takes seconds, and the rest of such a server's life far less. Without the plug-in, or
with WARM_SERVER unset in a test, each starts as a user's would.
"""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

HERE = Path(__file__).parent


@contextmanager
def warm_server():
    """Its address. Callers wait there until it has loaded."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JWT_", "OTEL_"))}
    with tempfile.TemporaryDirectory() as folder:
        with socket.create_server(address := f"{folder}/socket", family=socket.AF_UNIX) as listener:
            server = subprocess.Popen(
                [sys.executable, "-P", HERE / "warm_server.py", str(listener.fileno())],
                env=env | {"PYTHONPATH": str(HERE / "child_start")},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
                process_group=0,  # Ctrl-C is for pytest.
            )
        with server:
            try:
                yield address
            finally:
                server.kill()


def pytest_load_initial_conftests(early_config):
    if "WARM_SERVER" not in os.environ:  # The workers inherit it.
        stack = ExitStack()
        early_config.add_cleanup(stack.close)
        os.environ["WARM_SERVER"] = stack.enter_context(warm_server())
