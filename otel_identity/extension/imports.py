"""Run code each time that a module is imported, as part of that import.

wrapt's post-import hooks are unsuitable. wrapt drops a hook before running it, so if the hook
raises, the next import succeeds unpatched. It also runs hooks on half-imported modules.
"""

import importlib
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import wrapt

from otel_identity.errors import ConfigurationError

Around = Callable[[ModuleType], AbstractContextManager[None]]

# The modules that `Watcher` is importing right now.
_executing: set[str] = set()


class Watcher:
    """An import hook that runs each watched module inside `around(module)`, which may raise."""

    def __init__(self, is_watched: Callable[[str], bool], around: Around) -> None:
        self._is_watched = is_watched
        self._around = around
        self._finding: set[tuple[int, str]] = set()

    def install(self) -> None:
        # The watcher is never removed: an importing thread could then skip another finder.
        if sys.meta_path[:1] != [self]:
            sys.meta_path[:] = [self, *(each for each in sys.meta_path if each is not self)]

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        self.install()  # Move back to the front, as an earlier finder could hide a module.
        # Avoid recursion: other libraries' import hooks also call every finder.
        if not self._is_watched(name) or (search := (threading.get_ident(), name)) in self._finding:
            return None
        self._finding.add(search)
        try:
            finders = (each for each in tuple(sys.meta_path) if hasattr(each, "find_spec"))
            spec = next(
                filter(None, (each.find_spec(name, path, target) for each in finders)), None
            )
        finally:
            self._finding.discard(search)
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(spec.loader, self._around)  # type: ignore[assignment]
        return spec


class _Loader(wrapt.ObjectProxy):  # type: ignore[type-arg]
    def __init__(self, loader: Any, around: Around) -> None:
        super().__init__(loader)
        self._self_around = around

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        spec: Any = module.__spec__
        # The module should know only its real loader.
        if spec is not None and spec.loader is self:
            spec.loader = module.__loader__ = self.__wrapped__
        _executing.add(name)
        try:
            with self._self_around(module):
                self.__wrapped__.exec_module(module)
        except ConfigurationError:
            _forget(name)
            raise
        finally:
            _executing.discard(name)


def _forget(package: str) -> None:
    """Remove a failed import from `sys.modules`, where lazy modules and submodules would stay."""
    sys.modules.pop(package, None)
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{package}.") and not is_half_imported(module):
            sys.modules.pop(name, None)


def imported(name: str) -> ModuleType | None:
    """Return the module, after waiting for any other thread that is importing it.

    Returns None if it is not imported, or if a `Watcher` is importing it and will patch it.
    """
    # An import holds the module's lock from before the module is in `sys.modules`. No public
    # function waits for that lock without importing the module.
    wait = getattr(importlib._bootstrap, "_lock_unlock_module", None)
    while True:
        module = sys.modules.get(name)
        if wait is not None and not _is_abandoned(name):
            wait(name)
        if sys.modules.get(name) is module:
            return None if name in _executing else module


def _is_abandoned(name: str) -> bool:
    """Whether the module's import lock is held by a thread that did not survive a fork."""
    lock = getattr(importlib._bootstrap, "_module_locks", {}).get(name)
    owner = getattr(lock and lock(), "owner", None)
    return owner is not None and owner not in sys._current_frames()


def is_half_imported(module: object) -> bool:
    # Looking inside a module of another type could load it.
    spec = vars(module).get("__spec__") if type(module) is ModuleType else None
    return getattr(spec, "_initializing", False) is True
