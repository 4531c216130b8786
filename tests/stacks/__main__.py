"""Run each set of sets.toml in an environment of its own.

    make stacks
    make stacks ARGS="agents-mcp1 agents-mcp2 -k adk -x"

The names of sets come first. Everything from the first option on goes to pytest.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from threading import Event
from xml.etree import ElementTree

ROOT = Path(__file__).parents[2]
TABLE = Path(__file__).with_name("sets.toml")
UV = Path(sys.executable).with_name("uv")
SIDE_BY_SIDE = 2
SECONDS_FOR_A_COMMAND = 1200
NO_TESTS_SELECTED = 5  # pytest's exit code
ALWAYS_SHOWN = ("opentelemetry-sdk",)

# No framework may call home, look for updates, or look for cloud credentials. OTEL_SDK_DISABLED
# would quiet some of them too, but the tests read spans.
QUIET = {
    "AGENT_FRAMEWORK_FEATURE_MASK_DISABLED": "true",
    "AGENT_FRAMEWORK_USER_AGENT_DISABLED": "true",
    "ANONYMIZED_TELEMETRY": "false",
    "AWS_EC2_METADATA_DISABLED": "true",
    "CREWAI_DISABLE_TELEMETRY": "true",
    "CREWAI_DISABLE_TRACKING": "true",
    "CREWAI_DISABLE_VERSION_CHECK": "true",
    "CREWAI_TESTING": "true",
    "CREWAI_TRACING_ENABLED": "false",
    "DD_CRASHTRACKING_ENABLED": "false",
    "DD_INSTRUMENTATION_TELEMETRY_ENABLED": "false",
    "DD_REMOTE_CONFIGURATION_ENABLED": "false",
    "DD_SYMBOL_DATABASE_UPLOAD_ENABLED": "false",
    "DD_TRACE_STATS_COMPUTATION_ENABLED": "false",
    "DO_NOT_TRACK": "1",
    "FASTMCP_CHECK_FOR_UPDATES": "off",
    "GOOGLE_API_USE_CLIENT_CERTIFICATE": "false",
    "GRADIO_ANALYTICS_ENABLED": "False",
    "GRADIO_SHARE": "False",
    "GRADIO_SSR_MODE": "False",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_OFFLINE": "1",
    "LANGCHAIN_TRACING_V2": "false",
    "LANGFUSE_MEDIA_UPLOAD_ENABLED": "false",
    "LANGSMITH_TRACING": "false",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LOGFIRE_FLEET": "false",
    "LOGFIRE_SEND_TO_LOGFIRE": "false",
    "NO_GCE_CHECK": "true",
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "SENTRY_SPOTLIGHT": "false",
    "STREAMLIT_BROWSER_GATHER_USAGE_STATS": "false",
    "TRACELOOP_TELEMETRY": "false",  # Chainlit installs it.
}

_interrupted = Event()


class StepFailed(Exception):  # noqa: N818
    pass


@dataclass(frozen=True)
class Set:
    name: str
    requirements: list[str]
    tests: list[str]
    extras: list[str] | tuple[()] = ()
    groups: list[str] | tuple[()] = ()
    options: list[str] | tuple[()] = ()
    python: str | None = None

    @property
    def folder(self) -> Path:
        return ROOT / ".stacks" / self.name

    @property
    def venv(self) -> Path:
        return self.folder / "venv"


def call(each: Set, *command: object) -> tuple[int, str]:
    """The exit code and output of a command. Whatever it has started ends with it."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JWT_", "OTEL_", "PYTHONPATH"))
    }
    if each.python:
        inherited["PYENV_VERSION"] = each.python  # pyenv hides every version but the chosen one.
    log = each.folder / "output.txt"
    with log.open("w") as output:
        process = subprocess.Popen(
            [str(word) for word in command],
            cwd=ROOT,
            env={**inherited, **QUIET, "CREWAI_STORAGE_DIR": str(each.folder / "crewai")},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0,
        )
    deadline = time.monotonic() + SECONDS_FOR_A_COMMAND
    while process.poll() is None and time.monotonic() < deadline and not _interrupted.is_set():
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.5)
    note = "" if process.poll() is not None else "\nStopped before it had finished.\n"
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    return process.wait(), log.read_text(errors="replace") + note


def uv(each: Set, *arguments: object) -> str:
    code, output = call(each, UV, "--quiet", *arguments)
    if code:
        raise StepFailed(output)
    return output


def interpreter(each: Set) -> str:
    """An installed Python of the set's version, or else conda-forge's."""
    if not each.python:
        return sys.executable
    if call(each, UV, "python", "find", "--no-python-downloads", each.python)[0] == 0:
        return each.python
    prefix = each.folder / f"python{each.python}"
    if not (python := prefix / "bin/python").exists():
        if (micromamba := shutil.which("micromamba")) is None:
            raise StepFailed(f"Install Python {each.python}, or micromamba to fetch it.")
        source = ["--override-channels", "--channel", "conda-forge", f"python={each.python}"]
        code, output = call(each, micromamba, "create", "--yes", "--prefix", prefix, *source)
        if code:
            raise StepFailed(output)
    return str(python)


def install(each: Set) -> None:
    """Leave what a new machine would get. The files stay between runs for their bytecode."""
    python, made_with = interpreter(each), each.venv / "made-with.txt"
    if not made_with.exists() or made_with.read_text() != python:
        uv(each, "venv", "--clear", "--python", python, each.venv)
        made_with.write_text(python)
    checkout = f".[{','.join(each.extras)}]" if each.extras else "."
    groups = [f"--group={name}" for name in ("stack-tests", *each.groups)]
    wanted = ["--editable", checkout, *groups, *each.requirements]
    uv(each, "pip", "install", "--python", each.venv, "--exact", "--upgrade", *wanted)


def versions(each: Set) -> str:
    listing = json.loads(uv(each, "pip", "list", "--python", each.venv, "--format", "json"))
    named = {re.split(r"[^\w.-]", line)[0] for line in (*each.requirements, *ALWAYS_SHOWN)}
    named = {re.sub(r"[_.]", "-", name.lower()) for name in named}
    found = [f"{row['name']} {row['version']}" for row in listing if row["name"] in named]
    python = call(each, each.venv / "bin/python", "--version")[1].strip()
    return ", ".join([python, *found])


def outcomes(report: Path) -> Counter[str]:
    def outcome(case: ElementTree.Element) -> str:
        tags = {child.tag for child in case}
        if tags & {"failure", "error"}:
            return "failed"
        return "skipped" if "skipped" in tags else "passed"

    cases = ElementTree.parse(report).iter("testcase") if report.exists() else ()
    return Counter(map(outcome, cases))


def run(each: Set, options: list[str]) -> tuple[Counter[str], str, str]:
    """The counts, one line about the set, and its output. A set that breaks is one failure."""
    started = time.monotonic()
    each.folder.mkdir(parents=True, exist_ok=True)
    try:
        install(each)
        resolved = versions(each)
    except StepFailed as error:
        return Counter(failed=1), f"FAIL {each.name}: does not install", str(error)
    report = each.folder / "report.xml"
    report.unlink(missing_ok=True)
    own = ["--quiet", f"--junit-xml={report}", "-o", f"cache_dir={each.folder / 'pytest'}"]
    pytest = [each.venv / "bin/python", "-m", "pytest", *own]
    code, output = call(each, *pytest, *each.options, *each.tests, *options)
    counts = outcomes(report)
    # An option such as -k may leave one of several sets with nothing to do.
    if code and not counts["failed"] and not (options and code == NO_TESTS_SELECTED):
        counts["failed"] = 1
    verdict = "FAIL" if counts["failed"] else "ok  "
    seconds = time.monotonic() - started
    return counts, f"{verdict} {each.name}: {total(counts)} in {seconds:.0f} s ({resolved})", output


def total(counts: Counter[str]) -> str:
    skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
    return f"{counts['passed']} passed, {counts['failed']} failed{skipped}"


def main(arguments: list[str]) -> int:
    sets = {name: Set(name, **row) for name, row in tomllib.loads(TABLE.read_text()).items()}
    names = list(takewhile(lambda word: not word.startswith("-"), arguments))
    options = arguments[len(names) :]
    if unknown := [name for name in names if name not in sets]:
        sys.exit(f"There is no set {unknown[0]}. The sets are: {', '.join(sets)}.")
    chosen = [each for name, each in sets.items() if name in names or not names]

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: _interrupted.set())
    print("Running", ", ".join(each.name for each in chosen), flush=True)
    with ThreadPoolExecutor(SIDE_BY_SIDE) as pool:
        runs = {pool.submit(run, each, options): each for each in chosen}
        for done in as_completed(runs):
            print(f"\n== {runs[done].name}\n{done.result()[2]}", flush=True)

    results = [done.result() for done in runs]
    counts = sum((result[0] for result in results), Counter())
    print(*(result[1] for result in results), total(counts), sep="\n")
    return int(bool(counts["failed"]) or not counts["passed"])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
