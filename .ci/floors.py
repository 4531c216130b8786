"""Print a pin for the lowest version that we declare of each dependency.

Left to itself, a resolver may move up in silence, which would leave that floor untested. With these
pins it installs each floor, or fails and says why.
"""

import tomllib
from itertools import chain
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

_ROOT = Path(__file__).parents[1]


def floor(requirement: Requirement) -> str:
    return next((part.version for part in requirement.specifier if part.operator == ">="), "0")


def main() -> None:
    project = tomllib.loads((_ROOT / "pyproject.toml").read_text())["project"]
    declared = chain(project["dependencies"], *project["optional-dependencies"].values())
    floors = {
        (each.name, SpecifierSet(f"=={floor(each)}"))
        for each in map(Requirement, declared)
        if each.name != project["name"]  # `all` names the other extras.
    }
    # One environment cannot hold every floor. `make stacks` runs these, each pinned in a set.
    sets = tomllib.loads((_ROOT / "tests/stacks/sets.toml").read_text()).values()
    in_sets = [Requirement(line) for each in sets for line in each["requirements"]]
    floors -= {(each.name, each.specifier) for each in in_sets}
    print(*sorted(f"{name}{pin}" for name, pin in floors), sep="\n")


if __name__ == "__main__":
    main()
