"""Wrap other libraries' methods, and take the wrappers off again."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import wrapt

Wrapper = Callable[[Any], Any]

_applied: dict[tuple[object, str], tuple[Any, Any]] = {}
_generation = 0


def wrap(owner: type | ModuleType, name: str, wrapper: Wrapper) -> None:
    """Replace `owner.name` with `wrapper(owner.name)`, once."""
    if isinstance(owner, type):
        # An instrumentor may have put a subclass of its own in the class's place.
        owner = next(each for each in owner.__mro__ if name in vars(each))
    # Through the descriptor: a wrapt wrapper that is called raw never learns its instance.
    original = getattr(owner, name)
    replace(owner, name, functools.wraps(original, updated=())(wrapper(original)))


def replace(owner: type | ModuleType, name: str, replacement: object) -> None:
    if (owner, name) not in _applied:
        _applied[owner, name] = vars(owner)[name], replacement
        setattr(owner, name, replacement)


def when_imported(module: str, action: Callable[[ModuleType], None]) -> None:
    """Run `action` once the application has imported `module`, which may be now or never."""
    generation = _generation

    def hook(imported: ModuleType) -> None:
        if generation == _generation:
            action(imported)

    wrapt.register_post_import_hook(hook, module)


def wrap_when_imported(module: str, owner: str, name: str, wrapper: Wrapper) -> None:
    when_imported(module, lambda imported: wrap(getattr(imported, owner), name, wrapper))


def undo_all() -> None:
    global _generation
    _generation += 1
    for (owner, name), (original, replacement) in list(_applied.items()):
        # Restoring beneath somebody else's later wrapper would remove theirs too.
        if vars(owner)[name] is replacement:
            setattr(owner, name, original)
            del _applied[owner, name]
