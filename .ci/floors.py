"""Fail unless every dependency is installed at the lowest version that we declare.

A resolver moves up in silence when a floor cannot be had, which would leave that floor untested.
"""

import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

_SETS = Path(__file__).parents[1] / "tests/stacks/sets.toml"


def main() -> None:
    requirements = map(Requirement, metadata.requires("otel-identity") or ())
    floors = {
        (each.name, next((part.version for part in each.specifier if part.operator == ">="), "0"))
        for each in requirements
        if each.name != "otel-identity"  # `all` names the other extras.
    }
    # One environment cannot hold every floor. `make stacks` runs these, each pinned in a set.
    sets = tomllib.loads(_SETS.read_text()).values()
    pins = [Requirement(line) for each in sets for line in each["requirements"]]
    floors = {
        (name, floor)
        for name, floor in floors
        if not any(pin.name == name and pin.specifier == f"=={floor}" for pin in pins)
    }
    wrong = [
        f"{name} is declared from {floor}, but the lowest that resolves is {metadata.version(name)}"
        for name, floor in sorted(floors)
        if Version(metadata.version(name)) != Version(floor)
    ]
    if wrong:
        sys.exit("\n".join([*wrong, "Correct pyproject.toml."]))
    print("Testing on", ", ".join(f"{name} {floor}" for name, floor in sorted(floors)))


if __name__ == "__main__":
    main()
