"""Tell a library from an application's own package of the same name."""

import functools
import sys
from importlib import metadata
from pathlib import Path

from otel_identity.extension import versions

# With fewer files, two unrelated packages could well have the same names.
_ENOUGH_FILES = 5


def belongs_to(distribution: str, package: object) -> bool | None:
    """Whether this top-level package is the distribution's, or a copy of it. None if unclear."""
    if type(package).__module__ == "unittest.mock":
        return False
    if distribution == versions.PYTHON:
        return True
    if not (installed := versions.distributions(distribution)):
        return None  # A bundler may have left the metadata out.
    names = getattr(package, "__dict__", {})  # A package may replace itself with any object.
    if not isinstance(file := names.get("__file__"), str) or hasattr(sys, "frozen"):
        return True
    folder = Path(file).parents[1] if "__path__" in names else Path(file).parent
    return _is_in(folder, names.get("__name__"), installed)


@functools.lru_cache(256)
def _is_in(folder: Path, package: str, installed: tuple[metadata.Distribution, ...]) -> bool | None:
    if any(Path(str(each.locate_file(""))).resolve() == folder.resolve() for each in installed):
        return True
    files = [
        path
        for each in installed
        for path in each.files or ()
        if path.suffix == ".py" and path.parts[0] in (package, f"{package}.py")
    ]
    if not files:
        return True  # An editable install lists none.
    if sum((folder / path).exists() for path in files) * 2 <= len(files):
        return False
    return True if len(files) >= _ENOUGH_FILES else None
