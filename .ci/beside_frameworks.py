"""Fail if a wheel, or one of its extras, makes uv pick an old release of an unpinned framework.

Usage: beside_frameworks.py WHEEL. Old means below the bound that `make stacks` tests from.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from packaging.requirements import Requirement

_Way = Callable[[list[str], Path], list[str]]
_ROOT = Path(__file__).parents[1]
_UV = Path(sys.executable).with_name("uv")
_FRAMEWORKS = (
    "agent-framework-core",
    "crewai",
    "google-adk",
    "langchain-mcp-adapters",
    "langfuse",
    "logfire",
    "openai-agents",
    "pydantic-ai",
    "strands-agents",
)


def numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)]


def as_uv_pip(requirements: list[str], folder: Path) -> list[str]:
    (folder / "requirements.in").write_text("\n".join(requirements))
    return ["pip", "compile", "requirements.in"]


def as_uv_add(requirements: list[str], folder: Path) -> list[str]:
    """A project's lock covers every platform, and takes dependencies in another order."""
    project = f'name = "app"\nversion = "0"\ndependencies = {sorted(requirements)}'
    (folder / "pyproject.toml").write_text(f'[project]\n{project}\nrequires-python = ">=3.11"')
    return ["export", "--no-hashes"]


def release_in(pins: str, framework: str) -> str | None:
    """The one for this Python: a lock may hold another for a Python that the framework excludes."""
    for line in re.findall(rf"^{framework}==.*", pins, re.MULTILINE):
        pin = Requirement(line)
        if pin.marker is None or pin.marker.evaluate():
            return str(pin.specifier).removeprefix("==")
    return None


def fault(wheel: Path, declared: str, way: _Way, extra: str, framework: str) -> str | None:
    ours = f"otel-identity[{extra}]" if extra else "otel-identity"
    with tempfile.TemporaryDirectory() as folder:
        command = way([f"{ours} @ {wheel.as_uri()}", framework], Path(folder))
        result = subprocess.run(
            [_UV, *command, "--python", sys.executable], cwd=folder, capture_output=True, text=True
        )
    ours += f", {way.__name__.replace('_', ' ')},"
    picked = release_in(result.stdout, framework)
    if not picked:
        return f"{ours} does not resolve beside {framework}: {result.stderr}"
    bounds = re.findall(rf'"{framework}(?:-slim)?(?:\[.*?])?>=([\d.]+)', declared)
    lowest = min(bounds, key=numbers)
    if numbers(picked) < numbers(lowest):
        return f"{ours} brings {framework} {picked}, and we test from {lowest}."
    return None


def main(wheel: Path) -> None:
    project = (_ROOT / "pyproject.toml").read_text()
    declared = project + (_ROOT / "tests/stacks/sets.toml").read_text()
    extras = ["", *tomllib.loads(project)["project"]["optional-dependencies"]]
    trials = [
        *product([as_uv_pip], extras, _FRAMEWORKS),
        *product([as_uv_add], ["", "fastmcp", "all"], _FRAMEWORKS),
    ]
    with ThreadPoolExecutor(6) as pool:  # Most of the time goes on waiting for the index.
        faults = list(filter(None, pool.map(lambda each: fault(wheel, declared, *each), trials)))
    if faults:
        sys.exit("\n".join(faults))
    print(f"In {len(trials)} trials, each framework resolves to a release that we test.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
