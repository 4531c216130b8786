"""The files of docs/guides/testing.md, as they stand there."""

import os
import re
import subprocess
import sys

from tests.support.peers import ROOT


def test_the_guides_tests_pass_with_no_key_set(tmp_path):
    page = (ROOT / "docs/guides/testing.md").read_text()
    for name, code in re.findall(r"```python (\w+\.py)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(code)
    env = {name: value for name, value in os.environ.items() if not name.startswith("JWT_")}
    command = [sys.executable, "-m", "pytest", "--quiet"]
    result = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    assert f"{re.search(r'All ([0-9]+) tests pass', page)[1]} passed" in result.stdout
