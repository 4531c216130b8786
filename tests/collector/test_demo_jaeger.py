import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from itertools import takewhile

import httpx
import pytest

from examples.demo_jaeger.stack import running
from examples.processes import LaunchError
from tests.support.peers import ROOT
from tests.support.servers import wait_for

DEMO = [sys.executable, "-m", "examples.demo_jaeger"]


@contextmanager
def started(command):
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def is_closed(url):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", httpx.URL(url).port)) != 0


def test_the_demo_prints_links_that_find_each_user_and_stops_on_ctrl_c(programs, http):
    options = [f"--jaeger={programs[0]}", f"--otelcol={programs[1]}", "--stop-after=150"]
    with started([*DEMO, *options]) as demo:
        output = "".join(takewhile(lambda line: "Ctrl-C" not in line, demo.stdout))
        users = []
        for link in re.findall(r"search +(\S+)", output):
            (trace,) = http.get(link.replace("/search?", "/api/traces?")).json()["data"]
            tags = [tag for span in trace["spans"] for tag in span["tags"]]
            users.append({tag["value"] for tag in tags if tag["key"] == "user.id"})
        assert users == [{"alice"}, {"bob"}, set()]

        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert all(is_closed(url) for url in re.findall(r"http://[\d.:]+", output))


def test_both_programs_stop_when_their_launcher_is_killed(programs, tmp_path):
    code = """
import pathlib, sys, time
from examples.demo_jaeger.stack import running
with running(*sys.argv[1:3], pathlib.Path(sys.argv[3])) as stack:
    print(stack.otlp_url, stack.jaeger_url, flush=True)
    time.sleep(150)
"""
    with started([sys.executable, "-c", code, *programs, tmp_path]) as launcher:
        collector, jaeger = launcher.stdout.readline().split()
    wait_for(lambda: is_closed(collector) and is_closed(jaeger))


def test_a_program_that_does_not_start_says_why(programs, tmp_path):
    env = {"COLLECTOR_MEMORY_MIB": "plenty"}
    with pytest.raises(LaunchError, match="limit_mib"), running(*programs, tmp_path, env):
        pass


def test_a_jaeger_on_the_path_is_used_and_none_is_built(programs, tmp_path):
    official = tmp_path / "jaeger"
    official.write_text("#!/bin/sh\necho I am the official one; exit 1\n")
    official.chmod(0o755)
    run = partial(subprocess.run, cwd=ROOT, capture_output=True, text=True)
    env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert "I am the official one" in run([*DEMO, f"--otelcol={programs[1]}"], env=env).stderr
    plan = run(["make", "--dry-run", "--always-make", "demo-jaeger"], env=env).stdout
    assert ("examples.demo_jaeger" in plan, "build/jaeger" in plan) == (True, False)


def test_a_missing_program_names_the_remedy(tmp_path):
    command = [*DEMO, f"--jaeger={tmp_path / 'jaeger'}"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, "run `make peers`" in result.stderr) == (2, True)
