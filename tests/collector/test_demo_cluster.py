import os
import re
import subprocess
import sys

import pytest

from tests.support.peers import ROOT


@pytest.mark.timeout(1500)
def test_each_user_is_found_and_killing_a_server_loses_no_span(cluster_programs):
    jaeger, otelcol = cluster_programs
    options = [f"--jaeger={jaeger}", f"--otelcol={otelcol}", "--kill"]
    command = [sys.executable, "-m", "examples.demo_cluster", *options]
    # A kill just after a commit can lose spans, as the manual says. This run has no such moment.
    env = {**os.environ, "KAFKA_COMMIT_INTERVAL": "1h"}
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("  found  ") == 9
    rows = re.findall(r"^(\w[\w ]*?) +\d+ s +[1-9][\d,]+ +(\d+) ", result.stdout, re.MULTILINE)
    assert rows == [("second jaeger", "0"), ("opensearch", "0"), ("kafka", "0")]
