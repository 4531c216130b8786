"""Fail unless every dependency is installed at the lowest version that we declare.

A resolver moves up in silence when a floor cannot be had, which would leave that floor untested.
"""

import sys
from importlib import metadata

from packaging.requirements import Requirement
from packaging.version import Version


def main() -> None:
    requirements = map(Requirement, metadata.requires("otel-identity") or ())
    floors = {
        (each.name, next((part.version for part in each.specifier if part.operator == ">="), "0"))
        for each in requirements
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
