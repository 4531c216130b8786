"""Run each release's own tests and doc examples against today's package.

    make released
    make released ARGS="ffb0be6 -k refusal -x"

The releases come first. Everything from the first option on goes to pytest, and such a partial run
checks neither the floor nor the list in releases.toml.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter
from itertools import takewhile
from pathlib import Path

from tests.released.unpacking import unpack

TESTS_FAILED = 1  # pytest's exit status
MOST_TRIED_AGAIN = 5
TABLE = Path(__file__).with_name("releases.toml")
# More workers than cores, as a test spends half its time waiting for its servers.
PYTEST = "-m pytest -q -rfE -n 4 --dist loadfile --timeout 300".split()
PLUGINS = ("-p", "choose_tests", "-p", "same_examples")
# No library may look for updates or for cloud credentials.
QUIET = {"AWS_EC2_METADATA_DISABLED": "true", "FASTMCP_CHECK_FOR_UPDATES": "off"}


def run(commit, listed, options):
    """pytest's exit status, and what became of each test: see `choose_tests.Results`."""
    with tempfile.TemporaryDirectory(prefix=f"released-{commit}-") as name:
        folder = Path(name).resolve()
        unpack(commit, folder)
        (folder / "listed.json").write_text(json.dumps(listed))
        env = {**os.environ, **QUIET, "PYTHONPATH": str(folder)}

        def attempt(*more):
            command = [sys.executable, *PYTEST, *PLUGINS, *options, *more]
            status, results = (
                subprocess.run(command, cwd=folder, env=env).returncode,
                folder / "results.json",
            )
            return status, json.loads(results.read_text()) if results.exists() else {}

        status, results = attempt()
        failed = [test for test, result in results.items() if result["outcome"] == "failed"]
        if status == TESTS_FAILED and 0 < len(failed) <= MOST_TRIED_AGAIN and not options:
            # A release's short deadlines cannot be changed. A real break fails alone too.
            print("Trying again, alone:", *failed, sep="\n  ", flush=True)
            status, again = attempt("-n", "0", "--last-failed")
            results.update({test: again[test] for test in failed if test in again})
        return status, results


def faults_in(results, listed, floor):
    """The ways in which a run can pass while it checks less than it should."""
    for test, result in results.items():
        if result["outcome"] == "skipped":
            yield f"{test} skipped itself ({result['detail']}). Make it run, or list it."
    known = {name for test in results for name in (test, test.partition("[")[0])}
    for entry in sorted(listed.keys() - known):
        yield f"{entry} matches no test. Remove it from {TABLE.name}."
    if (ran := count_run(results)) < floor:
        yield f"Only {ran} tests ran, and the floor in {TABLE.name} is {floor}."


def count_run(results):
    return sum(result["outcome"] in ("passed", "failed") for result in results.values())


def summary(commit, results, seconds):
    failed = [test for test, result in results.items() if result["outcome"] == "failed"]
    yield f"{commit}: {count_run(results)} tests ran in {seconds:.0f} s, and {len(failed)} failed."
    left_out = [result for result in results.values() if result["outcome"] == "left out"]
    for cause, count in Counter(result["cause"] for result in left_out).most_common():
        yield f"  {count:4} left out: {cause}"
        details = Counter(each["detail"] for each in left_out if each["cause"] == cause)
        if named := [f"{detail} {number}" for detail, number in details.most_common(5) if detail]:
            yield f"         {', '.join(named)}{', …' * (len(details) > 5)}"
    yield from (f"  FAILED {test}" for test in failed)


def main(arguments):
    releases = tomllib.loads(TABLE.read_text())
    causes = releases.pop("causes")
    chosen = list(takewhile(lambda word: not word.startswith("-"), arguments))
    options = arguments[len(chosen) :]
    if unknown := set(chosen) - releases.keys():
        sys.exit(f"No such release: {', '.join(sorted(unknown))}. Choose from {list(releases)}.")

    # A script's background job ignores SIGINT, and so would each program that a test means to stop.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    lines, faults = [], []
    for commit in chosen or releases:
        release, start = releases[commit], time.monotonic()
        listed = {test: causes[cause] for test, cause in release["left-out"].items()}
        status, results = run(commit, listed, options)
        lines += summary(commit, results, time.monotonic() - start)
        found = [] if options else [*faults_in(results, listed, release["floor"])]
        if status:
            found.append(f"pytest ended with status {status}.")
        faults += [f"{commit}: {fault}" for fault in found]
    print("", *lines, *faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
