"""Child processes that end with their test."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.peers import ROOT
from tests.support.servers import free_port, wait_for

BIN = Path(sys.executable).parent
CHILD_START = str(Path(__file__).with_name("child_start"))


@contextmanager
def child(*command, env=None, **options):
    """A running process. `output()` on it gives all that it has printed."""
    path = f"{ROOT}{os.pathsep}{CHILD_START}"
    env = {**os.environ, "PYTHONPATH": path, "PYTHONUNBUFFERED": "1", **(env or {})}
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(command, env=env, stdout=log, stderr=log, **options)
        process.output = lambda: Path(log.name).read_text()
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(60)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            print(process.output())


@contextmanager
def uvicorn_child(app, *launcher, env=None, port=None, options=()):
    """A uvicorn process that has started. Its address is `url`."""
    port = port or free_port()
    options = [*options, "--port", str(port), "--loop", "asyncio", "--timeout-keep-alive", "120"]
    with child(*launcher, BIN / "uvicorn", app, *options, env=env) as process:
        wait_for(lambda: "Uvicorn running" in process.output() or process.poll() is not None)
        assert process.poll() is None, process.output()
        process.url = f"http://127.0.0.1:{port}"
        yield process
