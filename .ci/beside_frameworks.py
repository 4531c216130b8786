"""Fail if a wheel, or one of its extras, makes uv pick an old release of an unpinned framework.

Usage: beside_frameworks.py WHEEL. Old means below the bound that `make stacks` tests from.
"""

import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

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


def fault(wheel: Path, extra: str, framework: str, declared: str) -> str | None:
    ours = f"otel-identity[{extra}]" if extra else "otel-identity"
    result = subprocess.run(
        [_UV, "pip", "compile", "--quiet", "--python", sys.executable, "-"],
        input=f"{ours} @ {wheel.as_uri()}\n{framework}",
        capture_output=True,
        text=True,
    )
    picked = re.search(rf"^{framework}==(\S+)", result.stdout, re.MULTILINE)
    if not picked:
        return f"{ours} does not resolve beside {framework}: {result.stderr}"
    bounds = re.findall(rf'"{framework}(?:-slim)?(?:\[.*?])?>=([\d.]+)', declared)
    lowest = min(bounds, key=numbers)
    if numbers(picked[1]) < numbers(lowest):
        return f"{ours} brings {framework} {picked[1]}, and we test from {lowest}."
    return None


def main(wheel: Path) -> None:
    project = (_ROOT / "pyproject.toml").read_text()
    declared = project + (_ROOT / "tests/stacks/sets.toml").read_text()
    pairs = list(
        product(["", *tomllib.loads(project)["project"]["optional-dependencies"]], _FRAMEWORKS)
    )
    with ThreadPoolExecutor(6) as pool:  # Most of the time goes on waiting for the index.
        faults = list(filter(None, pool.map(lambda pair: fault(wheel, *pair, declared), pairs)))
    if faults:
        sys.exit("\n".join(faults))
    print(f"{len(pairs)} pairs of an extra and a framework resolve to a tested release.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
